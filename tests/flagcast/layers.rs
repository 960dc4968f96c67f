//! The layout of `src/`: a module uses only those in lower layers, and no files use each other in a
//! circle. `docs/architecture.md` has the same table.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use crate::support::process::repository;

const LAYERS: [&[&str]; 15] = [
    &["cli"],
    &["config"],
    &["api"],
    &["transport"],
    &["values"],
    &["console"],
    &["identities"],
    &["mirror", "ingest", "webhook"],
    &["hub"],
    &["upstream"],
    &["cluster"],
    &["flag_system"],
    &["store", "outbound", "access"],
    &["change", "telemetry"],
    &["support"],
];

/// A file's path from `src/`, such as `["hub", "shard"]`.
type Module = Vec<String>;
type Uses = BTreeMap<Module, BTreeSet<Module>>;

/// Each file's code, without its comments and its tests.
fn read_sources(folder: &Path, parent: &Module, sources: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = [&parent[..], std::slice::from_ref(&name)].concat();
        if path.is_dir() {
            read_sources(&path, &module, sources);
        } else if path.extension().unwrap() == "rs" && !["main", "lib", "tests"].contains(&&*name) {
            let text = fs::read_to_string(path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            sources.insert(
                module,
                lines.filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join("\n"),
            );
        }
    }
}

/// Every path in the code, with `a::{b, c}` as `a::b` and `a::c`.
fn paths_in(code: &str) -> Vec<Module> {
    let (mut paths, mut prefixes, mut path) = (Vec::new(), Vec::<Module>::new(), Module::new());
    let spaced = ["::", "{", "}"]
        .iter()
        .fold(code.to_owned(), |code, mark| code.replace(mark, &format!(" {mark} ")));
    let is_separator = |c: char| !c.is_alphanumeric() && !"_:{}".contains(c);
    let mut continues = false;
    for word in spaced.split(is_separator).filter(|word| !word.is_empty()) {
        if word != "::" && !continues {
            paths.extend((path.len() > 1).then(|| path.clone()));
            path = prefixes.last().cloned().unwrap_or_default();
        }
        match word {
            "::" => {}
            "{" if continues => prefixes.push(std::mem::take(&mut path)),
            "{" => prefixes.push(Module::new()),
            "}" => (_, path) = (prefixes.pop(), Module::new()),
            name => path.push(name.into()),
        }
        continues = word == "::";
    }
    paths.extend((path.len() > 1).then_some(path));
    paths
}

fn uses_in(sources: &BTreeMap<Module, String>) -> Uses {
    let file_of = |module: &Module, path: Module| {
        let ups = path.iter().take_while(|name| *name == "super").count();
        let mut full = match path[0].as_str() {
            "crate" => path[1..].to_vec(),
            _ => [&module[..module.len() - ups], &path[ups..]].concat(),
        };
        while !sources.contains_key(&full) {
            full.pop()?;
        }
        Some(full).filter(|file| file != module)
    };
    let uses = sources.iter().map(|(module, code)| {
        (
            module.clone(),
            paths_in(code).into_iter().filter_map(|path| file_of(module, path)).collect(),
        )
    });
    uses.collect()
}

fn check(uses: &Uses) -> Result<(), String> {
    let layer = |module: &Module| {
        let layer = LAYERS.iter().position(|layer| layer.contains(&module[0].as_str()));
        layer.ok_or_else(|| format!("{} is in no layer", module[0]))
    };
    for (user, used) in uses.iter().flat_map(|(user, all)| all.iter().map(move |used| (user, used)))
    {
        if user[0] != used[0] && layer(used)? <= layer(user)? {
            return Err(format!(
                "{} uses {}, which is not in a lower layer",
                user.join("::"),
                used.join("::")
            ));
        }
    }
    uses.keys().try_for_each(|module| layer(module).map(drop))?;

    // Files that use nothing that is left are taken away. What stays leads into a circle.
    let mut left = uses.clone();
    while let Some((leaf, _)) =
        left.iter().find(|(_, used)| used.iter().all(|used| !left.contains_key(used)))
    {
        left.remove(&leaf.clone());
    }
    let mut walk: Vec<_> = left.keys().take(1).collect();
    while let Some(next) =
        walk.last().and_then(|last| left[*last].iter().find(|used| left.contains_key(*used)))
    {
        if let Some(start) = walk.iter().position(|earlier| *earlier == next) {
            let names: Vec<_> = walk[start..].iter().map(|module| module.join("::")).collect();
            return Err(format!("these use each other in a circle: {}", names.join(", ")));
        }
        walk.push(next);
    }
    Ok(())
}

#[test]
fn every_module_uses_only_lower_layers_and_no_files_form_a_circle() {
    let mut sources = BTreeMap::new();
    read_sources(&repository("src"), &Module::new(), &mut sources);
    check(&uses_in(&sources)).unwrap();

    for (file, line, breach) in [
        ("hub::shard", "use crate::{change::Time, transport::Reply};", "not in a lower layer"),
        ("store", "fn f() { crate::outbound::is_final(x) }", "not in a lower layer"),
        ("hub::clock", "use super::{shard::Shard};", "circle"),
        ("store::error", "use super::Store;", "circle"),
    ] {
        let mut sources = sources.clone();
        sources
            .get_mut(&file.split("::").map(String::from).collect::<Module>())
            .unwrap()
            .push_str(&format!("\n{line}"));
        assert!(check(&uses_in(&sources)).unwrap_err().contains(breach), "{line}");
    }
}
