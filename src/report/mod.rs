//! What the command line and HTTP both tell: a row as columns, a number's row, and a call's route.

mod columns;
mod interconnects;
mod lookup;
mod pending;
mod route;
mod steps;

pub use columns::{COLUMNS, Columns, table_file};
pub use lookup::{Lookup, parse_at};
pub use pending::describe_scheduled;
pub use route::{Explanation, RouteError, RouteQuestion};
