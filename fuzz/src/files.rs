//! The readers of files.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, LazyLock};

use nix::sys::memfd::{MFdFlags, memfd_create};
use portway::engine::{Local, Protocol};
use portway::import::{Format, layout_names};
use portway::number::DialPlan;
use portway::report::{Columns, table_file};
use portway::route::Numbering;
use portway::snapshot::{Records, Snapshot, Table};
use portway::store::{Difference, Options, Store, settled};
use twox_hash::XxHash3_64;

use super::rig::{LIST, NOW, SOURCES, TABLE, read, with_rig};
use super::wire::{dns_seeds, sip_seeds};

/// The input's length and checksums are made true, as a faulty writer's would be.
pub fn snapshot(input: &[u8]) {
    static CALLS: LazyLock<[Vec<Vec<u8>>; 2]> = LazyLock::new(|| [sip_seeds(), dns_seeds()]);
    let mut bytes = input.to_vec();
    if let Some((header, body)) = bytes.split_first_chunk_mut::<128>() {
        header[16..24].copy_from_slice(&(input.len() as u64).to_le_bytes());
        header[64..72].copy_from_slice(&XxHash3_64::oneshot(body).to_le_bytes());
        let checksum = XxHash3_64::oneshot(&header[..120]);
        header[120..].copy_from_slice(&checksum.to_le_bytes());
    }
    let mut file = File::from(memfd_create("snapshot", MFdFlags::MFD_CLOEXEC).unwrap());
    file.write_all(&bytes).unwrap();
    let Some(base) = Snapshot::map(&file).ok().filter(|snapshot| snapshot.check().is_ok()) else { return };

    let _ = base.verify();
    let table = Table { base: Arc::new(base), overlay: None };
    for (pattern, cell) in table.entries().take(200) {
        settled(cell, NOW);
        Records(cell).for_each(|record| drop(table_file(&[Columns::of(pattern, &record)])));
    }
    table.prepare_spans();
    with_rig(|mut rig| {
        let lists =
            rig.routing.policy.lists().into_iter().map(|name| (name.clone(), table.clone())).collect();
        rig.routing.numbering = Some(Numbering { table, lists, countries: vec![44], generation: 1 });
        for (protocol, calls) in [Protocol::Sip, Protocol::Enum].into_iter().zip(&*CALLS) {
            for call in calls.iter().filter(|call| call[0] == 0) {
                rig.handle(SOURCES[0], Local { protocol, ..Local::default() }, &call[1..]);
            }
        }
    });
}

pub fn snapshot_seeds() -> Vec<Vec<u8>> {
    let dense: String = (0..600).map(|n| format!("+447700{:06},{}\n", 900_000 + n, 500 + n % 3)).collect();
    let build = |table: &str| {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::new(directory.path());
        store.build(read(&store, &Format::default(), table.as_bytes()).unwrap(), Options::default()).unwrap();
        let file = std::fs::read_dir(directory.path().join("tables")).unwrap().next().unwrap();
        std::fs::read(file.unwrap().path()).unwrap()
    };
    vec![build(TABLE), build(LIST), build(&format!("number,rn\n{dense}"))]
}

/// What is read must be written out, and read again, as the same rows. The first byte picks a layout.
pub fn table(input: &[u8]) {
    static FORMATS: LazyLock<Vec<Format>> = LazyLock::new(|| {
        let mut national = Format::default();
        national.country = DialPlan::for_country("GB");
        [Format::default(), national]
            .into_iter()
            .chain(layout_names().iter().map(|name| Format::layout(name).unwrap()))
            .collect()
    });
    thread_local!(static DIRECTORY: tempfile::TempDir = tempfile::tempdir().unwrap());
    let Some((&choice, file)) = input.split_first() else { return };
    let store = DIRECTORY.with(|directory| Store::new(directory.path()));
    let rows_of = |format: &Format, file: &[u8]| {
        let mut rows = Vec::new();
        let mut list =
            |key: &Difference| rows.extend(key.after.iter().map(|record| Columns::of(key.pattern, record)));
        let options = Options { dry_run: Some(&mut list), ..Options::default() };
        store
            .build(read(&store, format, file).map_err(|error| error.to_string())?, options)
            .map_err(|error| error.to_string())?;
        Ok::<_, String>((rows.len(), table_file(&rows)))
    };
    if let Ok(first @ (1.., _)) = rows_of(&FORMATS[usize::from(choice) % FORMATS.len()], file) {
        assert_eq!(rows_of(&FORMATS[0], first.1.as_bytes()), Ok(first));
    }
}

pub fn table_seeds() -> Vec<Vec<u8>> {
    let utf16: Vec<u8> =
        "\u{feff}Ports\r\n\r\nnumber;rn;carrier\r\n07700 900123;=\"0288\";\"a;\"\"b\r\nc\"\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
    let layout = |name: &str| 2 + layout_names().iter().position(|known| known == name).unwrap() as u8;
    let files: [(u8, &[u8]); 8] = [
        (0, TABLE.as_bytes()),
        (1, &utf16),
        (1, b"# note\nnumber\tvalid_from\tcarrier\taction\n4.47700900123E+11\t31/01/2031 9:00 PM\t\xe9\tset\n+44*\t48000\t'=x\tdelete\n"),
        (1, b"number,rn,valid_from\n07700900100-199,N/A,01/02/2031 09:30 CET\ntel:+44 07700 9002xx,'1.0,15/02/2031 9:00 Europe/London\nTotal: 2"),
        (0, b"<?xml version='1.0'?><a rn='1'><p><number>+447700900123</number><carrier>A &amp; <![CDATA[B]]></carrier></p></a>"),
        (layout("npac"), b"1|2025550123|2025550000|1234|20310101120000|\r2|2025554|2025550000|1234|20310101120000|\r"),
        (layout("pdbt"), b"447700900123;12\n"),
        (
            layout("mexico"),
            b"<N><PortDataList><P><Action>Port</Action><R><NumberFrom>5555500100</NumberFrom><NumberTo>5555500199</NumberTo></R>\
              <RIDA>1</RIDA><ActionDate>20310101020000</ActionDate></P></PortDataList></N>",
        ),
    ];
    files.map(|(choice, file)| [&[choice], file].concat()).to_vec()
}
