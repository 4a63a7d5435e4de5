//! The integration tests, as one binary so that they link once.

mod commands;
mod corpus;
mod crashes;
mod enum_answers;
mod enum_wire;
mod files;
mod formats;
mod lab;
mod live;
mod messages;
mod models;
mod peers;
mod policies;
mod proxy;
mod proxy_chaos;
mod proxy_wire;
mod remote;
mod routing;
mod service;
mod streams;
mod support;
mod swaps;
mod tuning;
mod wire;
mod xdp;
