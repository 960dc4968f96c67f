//! What a request for features asks for, read as the server reads it.

use semver::Version;

pub const SPEC_HEADER: &str = "unleash-client-spec";
const SPEC_WITH_SEGMENTS: Version = Version::new(4, 2, 0);
const MAX_QUERY_BYTES: usize = 2048;

#[derive(Debug, Default)]
pub struct Filter {
    pub(super) projects: Vec<String>,
    pub(super) name_prefix: Option<String>,
    /// An SDK from before segments gets their constraints in each strategy.
    pub(super) inlines_segments: bool,
    /// Features come without their tags, so only Unleash can answer.
    pub has_tags: bool,
}

impl Filter {
    pub fn read(query: &str, spec: Option<&str>) -> Result<Self, &'static str> {
        if query.len() > MAX_QUERY_BYTES {
            return Err("the query is over 2,048 bytes");
        }
        let spec = spec.filter(|spec| !spec.is_empty()).map(Version::parse).transpose();
        let spec = spec.or(Err("Unleash-Client-Spec must be a version such as 5.2.0"))?;
        let mut filter = Self {
            inlines_segments: spec.is_none_or(|spec| spec < SPEC_WITH_SEGMENTS),
            ..Self::default()
        };
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            // A list may come as `project[]=` or `project[0]=`.
            match name.split('[').next().unwrap_or_default() {
                "project" if !is_url_friendly(&value) => {
                    return Err("give each project in a parameter of its own");
                }
                "project" => filter.projects.push(value.into()),
                "namePrefix" if !value.is_empty() => filter.name_prefix = Some(value.into()),
                "tag" => filter.has_tags = true,
                _ => {}
            }
        }
        Ok(filter)
    }

    /// The stream has no filters, so only such a client may be moved to it.
    pub fn wants_everything(&self) -> bool {
        self.projects.is_empty() && self.name_prefix.is_none() && !self.has_tags
    }

    /// The server matches with SQL's `LIKE`, so `_` is any character, and `%` any text.
    pub(super) fn admits_name(&self, name: &str) -> bool {
        let name: Vec<_> = name.chars().collect();
        let (mut ends, mut pattern) =
            (vec![0], self.name_prefix.iter().flat_map(|prefix| prefix.chars()));
        while let Some((symbol, first)) = pattern.next().zip(ends.first().copied()) {
            let literal = if symbol == '\\' { pattern.next() } else { Some(symbol) };
            let fits = |end: &usize| {
                name.get(*end).is_some_and(|char| symbol == '_' || Some(*char) == literal)
            };
            ends = match symbol {
                '%' => (first..=name.len()).collect(),
                _ => ends.into_iter().filter(fits).map(|end| end + 1).collect(),
            };
        }
        !ends.is_empty()
    }
}

fn is_url_friendly(text: &str) -> bool {
    !text.is_empty()
        && text.chars().all(|char| char.is_ascii_alphanumeric() || "-_.!~*'()".contains(char))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_prefix_matches_as_like_does() {
        let admits = |prefix: &str| {
            Filter { name_prefix: Some(prefix.into()), ..Filter::default() }
                .admits_name("dark-mode")
        };
        assert!(
            ["dark", "dark_", "dark-mode", "%mode", "d%k%e", r"dark\-"].into_iter().all(admits)
        );
        assert!(!["Dark", "mode", "dark-mode_", r"dark\_", "%x"].into_iter().any(admits));
    }
}
