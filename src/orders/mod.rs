//! Port-in and port-out orders.
//!
//! `order` is one order's state machine, with no I/O in it, and `order_store` keeps orders on disk. `service` takes
//! requests, which `intake` checks, and turns confirmed orders into deltas. `clearing_house` is the HTTP client, and
//! `pending_steps` retries whatever has not succeeded yet.
//!
//! A step is stored with its order before it is begun, and every step is safe to repeat.

mod clearing_house;
mod error;
mod intake;
mod order;
mod order_store;
mod pending_steps;
mod service;

pub use clearing_house::ClearingHouseClient;
pub use error::OrderError;
pub use intake::parse_due;
pub use order::{Kind, Order, OrderState, Request, Ruling, RulingDetails};
pub use pending_steps::run_pending_steps;
pub use service::OrderService;
