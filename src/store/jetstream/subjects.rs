//! The subjects that we write and those that JetStream writes.

use crate::change::EnvironmentKey;

/// `<namespace>.change.<encoded key>`
pub struct Subjects {
    prefix: String,
}

impl Subjects {
    pub fn new(namespace: &str) -> Self {
        Self { prefix: format!("{namespace}.change.") }
    }

    pub fn all(&self) -> String {
        format!("{}*", self.prefix)
    }

    pub fn of(&self, key: &EnvironmentKey) -> String {
        format!("{}{}", self.prefix, key.encoded())
    }

    /// For finding out whether a write succeeds. No key encodes to it.
    pub fn trial(&self) -> String {
        format!("{}=trial", self.prefix)
    }

    /// No key encodes to this one either.
    pub fn node_list(&self) -> String {
        format!("{}=nodes", self.prefix)
    }

    /// `None` for any subject that [`Subjects::of`] would not have written.
    pub fn key_in(&self, subject: &str) -> Option<EnvironmentKey> {
        let token = subject.strip_prefix(&self.prefix)?;
        EnvironmentKey::decode(token).ok().filter(|key| key.encoded().to_string() == token)
    }
}

/// Whether a stream that listens to `pattern` takes all that `wanted` stands for.
pub fn covers(pattern: &str, wanted: &str) -> bool {
    let mut wanted = wanted.split('.');
    for token in pattern.split('.') {
        match wanted.next() {
            Some(_) if token == ">" => return true,
            Some(wanted) if token == "*" || token == wanted => {}
            _ => return false,
        }
    }
    wanted.next().is_none()
}

/// What a delivery's reply subject says about it.
#[derive(Debug, PartialEq)]
pub struct DeliveryInfo<'a> {
    pub consumer: &'a str,
    pub is_redelivery: bool,
    pub stream_sequence: u64,
    pub consumer_sequence: u64,
    /// When JetStream stored the message, in nanoseconds since 1970.
    pub stored_at: u64,
}

impl<'a> DeliveryInfo<'a> {
    pub fn parse(reply: &'a str) -> Option<Self> {
        let rest = reply.strip_prefix("$JS.ACK.")?;
        // The longer form starts with a domain and an account, before the stream.
        let before = if rest.bytes().filter(|byte| *byte == b'.').count() > 6 { 3 } else { 1 };
        let mut tokens = rest.split('.').skip(before);
        Some(Self {
            consumer: tokens.next()?,
            is_redelivery: tokens.next()? != "1",
            stream_sequence: tokens.next()?.parse().ok()?,
            consumer_sequence: tokens.next()?.parse().ok()?,
            stored_at: tokens.next()?.parse().ok()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_has_exactly_one_subject() {
        let subjects = Subjects::new("ns");
        let key = EnvironmentKey::new("a.b *>é").unwrap();
        assert_eq!(subjects.of(&key), "ns.change.a%2Eb%20%2A%3E%C3%A9");
        assert_eq!(subjects.key_in(&subjects.of(&key)), Some(key));
        let (trial, node_list) = (subjects.trial(), subjects.node_list());
        for foreign in ["ns.change.%61", "ns.change.a.b", "other.change.a", &trial, &node_list] {
            assert_eq!(subjects.key_in(foreign), None, "{foreign}");
        }
    }

    #[test]
    fn wider_patterns_cover_our_subjects() {
        let subjects = Subjects::new("ns");
        for pattern in ["ns.change.*", "ns.change.>", "ns.>", "ns.*.*"] {
            assert!(covers(pattern, &subjects.all()), "{pattern}");
        }
        for pattern in ["ns.change.a", "ns.*", "ns.change.*.>", "other.>"] {
            assert!(!covers(pattern, &subjects.all()), "{pattern}");
        }
    }

    #[test]
    fn both_forms_of_reply_subject_are_read() {
        let expected = Some(DeliveryInfo {
            consumer: "c",
            is_redelivery: false,
            stream_sequence: 20,
            consumer_sequence: 3,
            stored_at: 1700,
        });
        assert_eq!(DeliveryInfo::parse("$JS.ACK.s.c.1.20.3.1700.0"), expected);
        assert_eq!(DeliveryInfo::parse("$JS.ACK._.hash.s.c.1.20.3.1700.0"), expected);
    }
}
