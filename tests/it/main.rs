//! The integration tests, as one binary so that they link once.

mod commands;
mod corpus;
mod crashes;
mod files;
mod formats;
mod live;
mod messages;
mod models;
mod peers;
mod proxy;
mod proxy_chaos;
mod proxy_wire;
mod routing;
mod streams;
mod support;
mod swaps;
mod tuning;
mod wire;
mod xdp;
