//! What the command line and HTTP both tell: a row as columns, a number's row, a call's route, what is
//! amiss with the lists, and how recorded calls would go now.

mod columns;
mod interconnects;
mod lists;
mod lookup;
mod pending;
mod replay;
mod route;
mod steps;

pub use columns::{Columns, ExtraColumns, extra_columns, header_with, table_file};
pub use lists::{missing_list, missing_lists, unknown_peers};
pub use lookup::{Lookup, parse_at};
pub use pending::describe_scheduled;
pub use replay::Replay;
pub use route::{Explanation, RouteError, RouteQuestion};
