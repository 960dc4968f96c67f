//! The settings of an upstream that only one system's routes use.

#[derive(Clone, Default, PartialEq)]
pub struct UpstreamOptions {
    pub identities: IdentityMode,
    pub webhook_secret: Option<String>,
    /// Unleash's polling SDKs are told to use the stream.
    pub moves_sdks_to_stream: bool,
}

/// Who answers Flagsmith's `/identities/`.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum IdentityMode {
    /// The node, from the copy and the traits that Flagsmith has stored.
    #[default]
    Auto,
    /// Flagsmith.
    Forward,
    /// The node, from the copy and the request's own traits.
    Local,
}
