//! What a condition looks at: a trait, or a JSONPath into the engine's context.

pub struct Property {
    /// A trait of this name comes first, even if the name is a path.
    pub name: String,
    pub path: Option<Path>,
}

pub enum Path {
    Identifier,
    IdentityKey,
    Trait(String),
    EnvironmentKey,
    EnvironmentName,
    /// Another flag's result, by the flag's name.
    Flag(String, FlagPart),
}

#[derive(Clone, Copy)]
pub enum FlagPart {
    Enabled,
    Value,
    Variant,
}

impl Property {
    pub fn new(name: String) -> Self {
        Self { path: Path::parse(&name), name }
    }

    /// The trait that it reads, if it reads one.
    pub fn trait_name(&self) -> Option<&str> {
        match &self.path {
            Some(Path::Trait(name)) => Some(name),
            Some(_) => None,
            None => Some(&*self.name).filter(|name| !name.is_empty()),
        }
    }

    pub fn is_unknown_path(&self) -> bool {
        self.path.is_none() && self.name.starts_with("$.")
    }
}

impl Path {
    fn parse(text: &str) -> Option<Self> {
        let steps = steps(text.strip_prefix('$').filter(|rest| rest.starts_with('.'))?)?;
        let flag = |name: &str, part| Self::Flag(name.to_owned(), part);
        Some(match steps.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["identity", "identifier"] => Self::Identifier,
            ["identity", "key"] => Self::IdentityKey,
            ["identity", "traits", name] => Self::Trait(name.to_owned()),
            ["environment", "key"] => Self::EnvironmentKey,
            ["environment", "name"] => Self::EnvironmentName,
            ["flags", name, "enabled"] => flag(name, FlagPart::Enabled),
            ["flags", name, "value"] => flag(name, FlagPart::Value),
            ["flags", name, "variant"] => flag(name, FlagPart::Variant),
            _ => return None,
        })
    }
}

/// The names in `.a['b']["c"]`.
fn steps(mut path: &str) -> Option<Vec<String>> {
    let mut steps = Vec::new();
    while !path.is_empty() {
        let (step, rest) = if let Some(rest) = path.strip_prefix('.') {
            let (name, rest) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
            (name.to_owned(), rest)
        } else if let Some(rest) = path.strip_prefix("['") {
            let (name, rest) = rest.split_once("']")?;
            (unescape(&name.replace("\\'", "'").replace('"', "\\\""))?, rest)
        } else {
            let (name, rest) = path.strip_prefix("[\"")?.split_once("\"]")?;
            (unescape(name)?, rest)
        };
        steps.push(step);
        path = rest;
    }
    Some(steps)
}

fn unescape(name: &str) -> Option<String> {
    serde_json::from_str(&format!("\"{name}\"")).ok()
}
