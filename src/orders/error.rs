//! Why an order, or a ruling on one, is refused.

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
