//! How a running router is seen from outside: its status, metrics, call records, traces and HEP copies.
//! Workers only count, and copy into bounded queues; everything else here is done by other threads.

mod exports;
mod hep;
mod hops;
mod metrics;
mod monitor;
mod reading;
mod record_queue;
mod records;
mod status;
mod tap;
mod trace;

pub use exports::Exports;
pub use hep::HepSettings;
pub use hops::HopWatch;
pub use metrics::Metrics;
pub use monitor::{Monitor, Watched};
pub use reading::{CounterSlots, Latency, Sample};
pub use records::{CallRecords, Recorder};
pub use status::{Status, counted, listen_list};
pub use tap::{Tapping, Taps};
pub use trace::{Traced, start_trace};
