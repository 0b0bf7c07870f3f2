//! The README's walk-through, run as it is written.

use std::process::Command;

use crate::support::{Backend, Gms, text};

on_both_stores!(needs "curl": the_walk_through_does_what_it_says);

/// The `sh` blocks of a page, and the status codes in brackets that its prose promises.
pub fn steps(page: &str) -> (Vec<&str>, Vec<&str>) {
    let pieces: Vec<&str> = page.split("```").collect();
    let shell =
        pieces.chunks_exact(2).filter_map(|pair| Some((pair[0], pair[1].strip_prefix("sh\n")?)));
    let (prose, blocks): (Vec<&str>, Vec<&str>) = shell.unzip();
    let promises =
        prose.iter().filter_map(|prose| prose.trim_end().strip_suffix("):")?.rsplit_once('('));
    (blocks, promises.flat_map(|(_, codes)| codes.split(", ")).collect())
}

/// Runs a script in the site's folder, laid out like a checkout.
pub fn shell(gms: &Gms, script: &str) -> String {
    if !gms.path("examples").exists() {
        std::fs::create_dir_all(gms.path("target/release")).unwrap();
        let link = |original, name| std::os::unix::fs::symlink(original, gms.path(name)).unwrap();
        link(env!("CARGO_BIN_EXE_gms"), "target/release/gms");
        link(concat!(env!("CARGO_MANIFEST_DIR"), "/examples"), "examples");
    }
    let script = script.replace("http://127.0.0.1:8080", &gms.origin);
    let mut shell = Command::new("sh");
    shell.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    let output = shell.args(["-ec", &script]).current_dir(gms.path("")).output().unwrap();
    assert!(output.status.success(), "{}{}", text(&output.stdout), text(&output.stderr));
    text(&output.stdout)
}

/// The codes that curl wrote after each body.
pub fn statuses(output: &str) -> Vec<&str> {
    let tails = output.lines().map(|line| line.rsplit('>').next().unwrap());
    tails.filter(|tail| tail.len() == 3 && tail.parse::<u16>().is_ok()).collect()
}

async fn the_walk_through_does_what_it_says(backend: Backend) {
    let (blocks, promised) = steps(include_str!("../../README.md"));
    let (after_restart, before) = blocks.split_last().unwrap();
    let gms = Gms::start(backend).await;
    let mut output = shell(&gms, &before.concat());
    let gms = gms.restart().await;
    output += &shell(&gms, &[blocks[0], after_restart].concat());

    assert_eq!(statuses(&output), promised);
    for shown in
        ["<entry uri=\"sip:car-13@", "-ID=\"sip:incident@", "/north\" etag", "/south\" etag"]
    {
        assert!(output.contains(shown), "no {shown} in {output}");
    }
    assert!(!output.contains("/incident\" etag"));
}
