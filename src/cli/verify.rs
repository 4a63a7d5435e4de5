//! `portway verify`.

use anyhow::bail;
use serde_json::json;

use super::{Location, Output};
use crate::snapshot::Table;
use crate::store::{Generation, StoreError, Verification};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
It checks every checksum, and finds each entry of the current generation as a lookup would.

Example:
  portway verify --data ./data")]
pub struct Args {}

pub fn run(location: &Location, output: &mut Output) -> anyhow::Result<()> {
    let (_, store) = location.open()?;
    let generations = store.generations()?;
    if generations.is_empty() {
        return Err(StoreError::Empty(store.root().to_owned()).into());
    }
    let mut faults: Vec<String> = Vec::new();
    let mut last_sound: Option<Generation> = None;
    for number in generations.into_iter().rev() {
        match store
            .load(number, last_sound.as_ref().map_or(Verification::Entries, Verification::BeyondGeneration))
            .and_then(Generation::whole)
        {
            Ok(generation) => {
                let size = |list, table: &Table| {
                    let bytes: u64 = table.files().map(|file| file.file_bytes()).sum();
                    (generation.manifest.census_of(list).rows, bytes)
                };
                let (rows, bytes) = size(None, &generation.table);
                let mut json = json!({"generation": number, "ok": true, "rows": rows, "bytes": bytes});
                let mut text = format!("generation {number}: ok, {rows} rows in {bytes} bytes");
                for (name, list) in &generation.lists {
                    let (rows, bytes) = size(Some(name), list);
                    json["lists"][name.as_str()] = json!({"rows": rows, "bytes": bytes});
                    text += &format!("; {name}, {rows} rows in {bytes} bytes");
                }
                output.result(&json, text)?;
                last_sound = Some(generation);
            }
            // A writer has removed it meanwhile.
            Err(StoreError::NotKept(_)) => {}
            Err(error) => {
                let json = json!({"generation": number, "ok": false, "error": error.to_string()});
                output.result(&json, format_args!("generation {number}: NOT USABLE"))?;
                faults.push(error.to_string());
            }
        }
    }
    faults.dedup();
    if faults.is_empty() { Ok(()) } else { bail!("{}", faults.join("\n  ")) }
}
