//! Tests that need the machine to themselves.

mod chaos;
mod crowds;
mod floods;
mod history;
mod identities;
mod many_mirrors;
mod mirror;
