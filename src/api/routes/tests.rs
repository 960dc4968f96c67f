use std::collections::BTreeSet;

use yaml_rust2::{Yaml, YamlLoader};

use super::*;

/// The security schemes that `docs/openapi.yaml` must list for it. An empty name is "none".
fn schemes(credential: &Credential) -> Vec<&'static str> {
    match credential {
        Credential::Anyone(_) => vec![""],
        Credential::Publisher(_) => vec!["publisherToken"],
        Credential::Admin(_) => vec!["adminToken"],
        Credential::ClientKey(_) => vec!["clientKey"],
        Credential::KeyIfPrivate(_) => vec!["", "clientKey"],
        Credential::SdkKey(_) => vec!["flagsmithClientKey", "flagsmithServerKey"],
        Credential::ServerKey(_) => vec!["flagsmithServerKey"],
        Credential::Signature(_) => vec!["flagsmithSignature"],
        Credential::UnleashToken(_) => vec!["unleashToken"],
    }
}

#[test]
fn the_openapi_file_has_each_route_with_its_methods_and_its_credential() {
    let mut served = BTreeSet::new();
    for route in ROUTES {
        for method in route.methods.split(", ").filter(|it| !["HEAD", "OPTIONS"].contains(it)) {
            served.insert((route.path, method.to_lowercase(), schemes(&route.credential)));
        }
    }

    let file = YamlLoader::load_from_str(include_str!("../../../docs/openapi.yaml")).unwrap();
    fn first_key(entry: &Yaml) -> &str {
        entry.as_hash().unwrap().keys().next().map_or("", |name| name.as_str().unwrap())
    }
    let mut described = BTreeSet::new();
    for (path, item) in file[0]["paths"].as_hash().unwrap() {
        let operations = item.as_hash().unwrap().iter();
        for (method, operation) in operations.filter(|(it, _)| it.as_str() != Some("parameters")) {
            let schemes = operation["security"].as_vec().unwrap().iter().map(first_key).collect();
            described.insert((path.as_str().unwrap(), method.as_str().unwrap().into(), schemes));
        }
    }
    let differences: Vec<_> = served.symmetric_difference(&described).collect();
    assert!(differences.is_empty(), "only one of the two has {differences:?}");
}
