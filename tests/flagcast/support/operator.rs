//! An operator with one account, as a hosted NATS has.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

pub struct Operator {
    account: KeyPair,
    /// For the server.
    pub config: String,
}

pub struct User {
    pub jwt: String,
    pub seed: String,
}

impl Operator {
    pub fn unlimited() -> Self {
        Self::with_limits(jetstream_limits())
    }

    pub fn with_limits(mut limits: Value) -> Self {
        let (operator, system, account) =
            (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account());
        ["subs", "data", "payload", "conn"].into_iter().for_each(|name| limits[name] = json!(-1));
        let config = format!(
            "operator: {:?}\nsystem_account: {system_key}\nresolver: MEMORY\nresolver_preload {{ {system_key}: {:?}, {}: {:?} }}",
            jwt(&operator, &operator, 0, json!({ "type": "operator", "version": 2 })),
            jwt(&operator, &system, 0, json!({ "type": "account", "version": 2 })),
            account.public_key(),
            jwt(
                &operator,
                &account,
                0,
                json!({ "type": "account", "version": 2, "limits": limits })
            ),
            system_key = system.public_key(),
        );
        Self { account, config }
    }

    /// `expires_at` is a Unix time, or 0 for never.
    pub fn user(&self, expires_at: i64) -> User {
        let (key, claims) = (
            KeyPair::new_user(),
            json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 }),
        );
        User { jwt: jwt(&self.account, &key, expires_at, claims), seed: key.seed().unwrap() }
    }
}

impl User {
    pub fn creds(&self) -> String {
        let block = |what, text| {
            format!("-----BEGIN {what}-----\r\n{text}\r\n------END {what}------\r\n\r\n")
        };
        block("NATS USER JWT", &self.jwt) + &block("USER NKEY SEED", &self.seed)
    }
}

pub fn jetstream_limits() -> Value {
    json!({ "disk_storage": -1, "mem_storage": -1, "streams": -1, "consumer": -1 })
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, expires_at: i64, claims: Value) -> String {
    let claims = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "exp": expires_at, "nats": claims });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), claims];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}
