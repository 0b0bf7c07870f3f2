//! Keeps the code to the layers that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

/// From the top down. A module may import from its own layer, and from those below it.
const LAYERS: [&[&str]; 6] = [
    &["cli", "console", "http", "sip"],
    &["gmop", "keys", "manage", "peer", "subscription"],
    &["service"],
    &["auth", "client", "config", "listen", "log", "offload", "overload", "store", "sync"],
    &["group", "roster", "usage", "validation"],
    &["mikey", "sip/protocol", "xcap", "xml"],
];

/// The two bottom layers have no sockets, SQL, clock or async code.
const FIRST_PURE_LAYER: usize = 4;
const IMPURE: [&str; 11] = [
    "tokio",
    "sqlx",
    "async ",
    "TcpStream",
    "TcpListener",
    "UdpSocket",
    "std::fs",
    "thread::sleep",
    "Instant::now",
    "SystemTime::now",
    ".elapsed()",
];

/// From each importer to what it imports.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// Each module's path below `src` without `.rs`, and its code without comments and tests.
fn sources() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let source = |file: PathBuf| {
        let path = file.strip_prefix(&root).ok()?.to_str()?.strip_suffix(".rs")?.to_owned();
        let text = std::fs::read_to_string(file).unwrap();
        let lines =
            Vec::from_iter(text.lines().filter(|line| !line.trim_start().starts_with("//")));
        let is_module = !(path == "lib" || path == "main" || path.ends_with("tests"));
        is_module.then(|| (path, without_tests(&lines)))
    };
    WalkDir::new(&root).into_iter().filter_map(|entry| source(entry.unwrap().into_path())).collect()
}

/// Leaves out each item that follows `#[cfg(test)]`. rustfmt ends it at its own indentation.
fn without_tests(lines: &[&str]) -> String {
    let (mut kept, mut lines) = (String::new(), lines.iter());
    while let Some(line) = lines.next() {
        let Some(indentation) = line.strip_suffix("#[cfg(test)]") else {
            kept = kept + line + "\n";
            continue;
        };
        let ends_item = |line: &&&str| {
            let rest = line.strip_prefix(indentation).filter(|rest| !rest.starts_with(' '));
            rest.is_some_and(|rest| rest.ends_with([';', '}']))
        };
        lines.find(ends_item);
    }
    kept
}

/// The paths in a `use` tree: `a::{b, c::{d}}` has `a::b` and `a::c::d`.
fn paths_in(tree: &str) -> Vec<String> {
    let (mut paths, mut prefixes) = (Vec::new(), vec![String::new()]);
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let name = piece.trim_end_matches(['{', '}', ',']).split_whitespace().next();
        let path = prefixes.concat() + name.unwrap_or_default();
        if piece.ends_with('{') {
            prefixes.push(name.unwrap_or_default().into());
        } else if name.is_some() {
            paths.push(path);
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// The layer that a path lies in, and the module that it is part of.
fn place(path: &str) -> (usize, &'static str) {
    let modules =
        (0..).zip(LAYERS).flat_map(|(layer, modules)| modules.iter().map(move |&m| (layer, m)));
    let containing = modules.filter(|(_, module)| Path::new(path).starts_with(module));
    containing
        .max_by_key(|(_, module)| module.len())
        .unwrap_or_else(|| panic!("{path} is in no layer"))
}

/// What the `crate::` and `super::` paths in the file at `path` name, as paths below `src`.
fn imports(path: &str, code: &str) -> Vec<String> {
    let is_in_path = |c: char| c.is_alphanumeric() || matches!(c, '_' | ':');
    let mut paths = Vec::from_iter(code.split(|c| !is_in_path(c)).map(String::from));
    paths.retain(|path| !path.ends_with("::"));
    for statement in code.split(';') {
        paths.extend(statement.rsplit_once("use ").iter().flat_map(|(_, tree)| paths_in(tree)));
    }
    let resolve = |import: String| {
        let mut resolved = PathBuf::from(path.trim_end_matches("/mod"));
        for step in import.split("::") {
            match step {
                "crate" => resolved.clear(),
                "super" => _ = resolved.pop(),
                name => resolved.push(name),
            }
        }
        let is_ours = import.starts_with("crate::") || import.starts_with("super::");
        (is_ours && resolved != Path::new("")).then(|| resolved.to_string_lossy().into_owned())
    };
    paths.into_iter().filter_map(resolve).collect()
}

/// What is left after taking away, again and again, whatever imports nothing that is left.
fn on_or_above_a_circle(mut imports: Imports) -> Imports {
    loop {
        let left = BTreeSet::from_iter(imports.keys().cloned());
        imports.retain(|own, others| {
            others.retain(|other| other != own && left.contains(other));
            !others.is_empty()
        });
        if imports.len() == left.len() {
            return imports;
        }
    }
}

#[test]
fn imports_point_down() {
    for (path, code) in sources() {
        for import in imports(&path, &code) {
            assert!(
                place(&import).0 >= place(&path).0,
                "{path} imports {import}, from a layer above"
            );
        }
    }
}

/// A `mod.rs` and the files in its folder need each other, so it is no part of a circle of files.
#[test]
fn imports_never_run_in_a_circle() {
    let (sources, mut of_modules, mut of_files) = (sources(), Imports::new(), Imports::new());
    // From a name that a `mod.rs` passes on, such as `store/Commit`, to where it really is.
    let mut passed_on = BTreeMap::new();
    for (path, code) in &sources {
        let Some(folder) = path.strip_suffix("/mod") else { continue };
        let trees = code.split("pub use ").skip(1).filter_map(|rest| rest.split(';').next());
        for item in trees.flat_map(paths_in) {
            let steps = Vec::from_iter(item.split("::").filter(|&step| step != "self"));
            passed_on.insert(
                format!("{folder}/{}", steps[steps.len() - 1]),
                format!("{folder}/{}", steps[0]),
            );
        }
    }
    for (path, code) in &sources {
        for import in imports(path, code) {
            let import = passed_on.get(&import).cloned().unwrap_or(import);
            of_modules.entry(place(path).1.into()).or_default().insert(place(&import).1.into());
            let files = sources
                .iter()
                .map(|(file, _)| file)
                .filter(|file| Path::new(&import).starts_with(file));
            of_files.entry(path.clone()).or_default().extend(files.cloned());
        }
    }
    assert!(
        of_modules["service"].contains("store")
            && of_files["service/write"].contains("store/write")
    );
    assert_eq!(on_or_above_a_circle(of_modules), Imports::new());
    assert_eq!(on_or_above_a_circle(of_files), Imports::new());
}

#[test]
fn the_bottom_layers_are_pure() {
    for (path, code) in sources().iter().filter(|(path, _)| place(path).0 >= FIRST_PURE_LAYER) {
        assert_eq!(IMPURE.into_iter().find(|word| code.contains(word)), None, "in {path}");
    }
}
