//! One file for each question that the benchmark answers.

pub mod browsers;
pub mod bursts;
pub mod churn;
pub mod documents;
pub mod growth;
pub mod identities;
pub mod idling;
pub mod publishing;
pub mod refetches;
pub mod scale;
pub mod table;
pub mod unleash;
pub mod values;
