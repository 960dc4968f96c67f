//! The HTTP routes. [`routes`] has the one table of them, with each one's methods and credential.
//! [`router`] checks a request against its row, and each other file holds a handler or its helpers.

mod accepted;
mod admin;
mod body;
mod call;
mod console;
mod cors;
mod credentials;
mod etag;
mod flagsmith;
mod health;
mod latest;
mod mirrored;
mod publish;
mod reach;
mod reply;
mod router;
mod routes;
mod services;
mod store_read;
mod subscribe;
mod tail;
mod unleash;
mod values;

pub use router::Router;
pub use services::{Config, Services};
