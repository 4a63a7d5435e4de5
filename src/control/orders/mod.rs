//! Port-in and port-out orders. `order` is one order's life, with no I/O in it; `book` keeps them on disk;
//! `desk` takes requests, which `intake` reads, and makes the deltas; `house` tells the clearing house, until it has heard.
//!
//! What an order still needs done is stored with it before it is begun, and each such step is safe to repeat.

mod book;
mod desk;
mod house;
mod intake;
mod order;

pub use desk::Desk;
pub use house::{House, keep_house_informed};
pub use order::{Kind, Order, OrderState, Request, Ruling, Word};

#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    #[error("there is no order {0:?}")]
    Unknown(String),
    #[error("{0}")]
    Invalid(String),
    /// It is well formed, and does not fit how things stand.
    #[error("{0}")]
    Conflict(String),
    #[error("the key {key:?} belongs to order {id}, which another request made")]
    KeyReused { key: String, id: String },
    #[error("{0:#}")]
    Unavailable(#[from] anyhow::Error),
}
