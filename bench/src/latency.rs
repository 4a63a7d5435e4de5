//! Latency against load, in an open loop, as a table and a chart.

use std::path::Path;

use plotters::prelude::*;

use crate::contenders::{self, KamailioData, Setup};
use crate::load::Pace;
use crate::measure::{Round, SATURATE, Scale, heading, interleave, median};
use crate::messages::Traffic;
use crate::rig::Rig;
use crate::server::Server;
use crate::table::Generated;

/// Offered loads, in multiples of Kamailio's capacity.
const LOADS: [f64; 8] = [0.1, 0.25, 0.5, 0.75, 1.25, 1.75, 2.25, 3.0];
const QUANTILES: [(f64, &str); 3] = [(0.5, "p50"), (0.99, "p99"), (0.999, "p99.9")];

/// Thousands of dips a second, and the latency in microseconds at each quantile.
type Point = (f64, [f64; 3]);

pub fn run(rig: &Rig, scale: Scale) -> anyhow::Result<()> {
    let mut table = Generated { ported: scale.numbers };
    let data = contenders::data_directory(rig, table)?;
    let mut servers = vec![KamailioData::new(rig, table)?.start(rig, "kamailio/redirect.cfg", &[])?];
    for setup in contenders::able_to_run(rig, [Setup::URING, Setup::SOCKET, Setup::XDP, Setup::XDP_POLLING]) {
        servers.push(contenders::portway_with(rig, setup, &data)?);
    }
    for traffic in Traffic::BOTH {
        let (capacities, rounds) = (capacities(rig, &servers, traffic, table)?, 3 * scale.rounds);
        let rate = capacities[0] / 2.0;
        // The tail is mostly the host's stalls, so the figures that are compared get more rounds.
        let results = interleave(servers.len(), rounds, |index| {
            Round::of(traffic, rig, &servers[index], Pace::Rate(rate), &mut table, 0.3)
        })?;
        heading(
            &format!("Open loop, {traffic}, at {rate:.0} dips a second: half of Kamailio's capacity"),
            &["server", "dips per CPU second", "p50", "p99", "p99.9", "lost"],
        );
        for (server, rounds) in servers.iter().zip(&results) {
            let ([p50, p99, p999], lost) =
                (latencies(rounds), rounds.iter().map(|round| round.report.lost).sum::<u64>());
            let per_cpu_second = median(rounds.iter().map(Round::per_cpu_second));
            println!(
                "| {} | {per_cpu_second:.0} | {p50:.0} us | {p99:.0} us | {p999:.0} us | {lost} |",
                server.name
            );
        }
    }

    let (capacities, mut curves) =
        (capacities(rig, &servers, Traffic::Mixed, table)?, vec![Vec::new(); servers.len()]);
    for rate in LOADS.map(|multiple| multiple * capacities[0]) {
        // Past its capacity a server's latency only measures how long the round was.
        let able: Vec<usize> = (0..servers.len()).filter(|&index| rate < 0.9 * capacities[index]).collect();
        let results = interleave(able.len(), scale.rounds, |turn| {
            Round::of(Traffic::Mixed, rig, &servers[able[turn]], Pace::Rate(rate), &mut table, 0.2)
        })?;
        able.iter()
            .zip(&results)
            .for_each(|(&index, rounds)| curves[index].push((rate / 1000.0, latencies(rounds))));
    }
    let chart = Path::new(env!("CARGO_TARGET_TMPDIR")).join("latency.svg");
    draw(&chart, &servers.iter().map(|server| &*server.name).zip(curves).collect::<Vec<_>>())?;
    println!("\nThe chart of latency against load is in {}.", chart.display());
    Ok(())
}

fn capacities(
    rig: &Rig,
    servers: &[Server],
    traffic: Traffic,
    mut table: Generated,
) -> anyhow::Result<Vec<f64>> {
    let saturated = interleave(servers.len(), 3, |index| {
        Round::of(traffic, rig, &servers[index], SATURATE, &mut table, 0.3)
    })?;
    Ok(saturated.iter().map(|rounds| median(rounds.iter().map(Round::per_second))).collect())
}

fn latencies(rounds: &[Round]) -> [f64; 3] {
    QUANTILES.map(|(quantile, _)| median(rounds.iter().map(|round| round.latency_us(quantile))))
}

fn draw(path: &Path, curves: &[(&str, Vec<Point>)]) -> anyhow::Result<()> {
    // From Okabe and Ito's palette, which colour-blind readers can tell apart.
    const COLOURS: [RGBColor; 5] = [
        RGBColor(213, 94, 0),
        RGBColor(0, 114, 178),
        RGBColor(86, 180, 233),
        RGBColor(0, 158, 115),
        RGBColor(204, 121, 167),
    ];
    let canvas = SVGBackend::new(path, (900, 380)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let points = || curves.iter().flat_map(|curve| &curve.1);
    let (most, slowest) = points()
        .fold((0.0f64, 1000.0f64), |(most, slowest), point| (most.max(point.0), slowest.max(point.1[1])));
    for (quantile, panel) in canvas.split_evenly((1, 2)).iter().enumerate() {
        let mut chart = ChartBuilder::on(panel)
            .caption(QUANTILES[quantile].1, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(42)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..1.05 * most, (1.0..2.0 * slowest).log_scale())?;
        let whole = |value: &f64| format!("{value:.0}");
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("thousands of dips a second").y_desc("microseconds").label_style(("sans-serif", 15));
        mesh.x_labels(6).max_light_lines(0).x_label_formatter(&whole).y_label_formatter(&whole).draw()?;
        for ((name, points), colour) in curves.iter().zip(COLOURS) {
            let style = colour.filled().stroke_width(2);
            let line =
                LineSeries::new(points.iter().map(|point| (point.0, point.1[quantile])), style).point_size(2);
            chart
                .draw_series(line)?
                .label(*name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        // Nothing is ever drawn in that corner.
        if quantile == 1 {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::LowerRight)
                .label_font(("sans-serif", 15))
                .background_style(WHITE)
                .draw()?;
        }
    }
    Ok(canvas.present()?)
}
