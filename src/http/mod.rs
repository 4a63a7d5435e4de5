//! The HTTP interface, on a thread of its own. `server` takes connections, `guard` decides who may ask what,
//! and `routes` leads to the handlers in `watching`, `numbers`, `changes` and `orders`.

mod access;
mod api;
mod changes;
mod error;
mod extract;
mod guard;
mod numbers;
mod orders;
mod routes;
mod server;
mod watching;

pub use access::Access;
pub use api::Api;
pub use server::Sockets;
