//! Group keys. This file has what the tests in `keys/` share.

mod callers;
mod delivery;
mod kms;
mod partners;
mod replacement;
mod storage;
mod temporary;

use std::time::SystemTime;

use crate::support::fixtures::*;
use crate::support::{Backend, Client, Gms, Message, Radio, Site, text};

pub const GMS: &str = "sip:gms@police.example";
const SERVER: &str = "sip:mcptt@police.example";

const SETTINGS: &str = "identity = 'sip:gms@police.example'\nsip.listen = '127.0.0.1:0'\n";
pub const FILES: &str = "init_file = 'kms-init.xml'\nkeyprov_file = 'kms-keyprov.xml'\n";
const MULTICAST: &str = "<gi:require-multicast-floor-control-signalling/>";

/// A site with keys from a lab KMS. `more` follows in its `[keys]` table.
pub async fn site(backend: Backend, more: &str) -> Site {
    let site = Site::new(backend, &format!("{SETTINGS}[keys]\n{FILES}{more}")).await;
    site.succeed(&["lab-kms", GMS]);
    site
}

async fn start(backend: Backend) -> Gms {
    site(backend, "").await.start().await
}

pub fn keys_of(group: &str) -> String {
    part_of(group, "")
}

/// `child` is empty, or a step such as `/mgktp:GMK-GKTPs`.
fn part_of(group: &str, child: &str) -> String {
    format!(
        "org.3gpp.MCPTT-GKTP/global/byGroupID/{}/~~/group/list-service/mgktp:GKTPs{child}\
         ?xmlns(mgktp=urn:3gpp:ns:mcpttGKTP:1.0)",
        uri(group)
    )
}

async fn post(client: &Client, path: &str) -> crate::support::Reply {
    client.send("POST", &format!("/api/v1/{path}"), None, "").await
}

async fn metric(gms: &Gms, name: &str) -> f64 {
    let metrics = gms.anonymous().get("/metrics").await.body;
    let value = metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.map_or(0.0, |value| value.parse().unwrap())
}

/// One `GKTP` element.
#[derive(Debug, Clone)]
pub struct Gktp {
    /// `GMK` or `MKFC`, and then any temporary group that it is listed under.
    place: String,
    pub id: String,
    activation: SystemTime,
    hex: String,
}

/// What `gms keys open` has found in a message.
#[derive(Debug, PartialEq)]
struct Opened {
    /// The kind of key, its ID, its group and its times.
    facts: String,
    key: String,
    rand: String,
}

impl Gktp {
    /// Opens it with the keys that the site's lab KMS issues to `user`.
    fn try_open(&self, site: &Site, user: &str, sender: &str) -> Result<Opened, String> {
        let folder = format!("radio-{}", hex::encode(uri(user)));
        let [init, keyprov] = ["init", "keyprov"].map(|name| format!("{folder}/kms-{name}.xml"));
        if !site.path(&folder).exists() {
            site.succeed(&["lab-kms", &uri(user), "--out", &folder]);
        }
        let mut args = vec![
            "keys",
            "open",
            "--init-file",
            &init,
            "--keyprov-file",
            &keyprov,
            "--sender",
            sender,
        ];
        if site.path("other-kms.xml").exists() {
            args.extend(["--other-kms-file", "other-kms.xml"]);
        }
        let output = site.run(&args, &self.hex);
        if !output.status.success() {
            return Err(text(&output.stderr));
        }
        let lines = Vec::from_iter(text(&output.stdout).lines().map(String::from));
        let last_word = |line: &String| line.rsplit(' ').next().unwrap().to_owned();
        let opened = Opened {
            facts: lines[0].clone(),
            key: last_word(&lines[2]),
            rand: last_word(&lines[3]),
        };
        assert!(opened.facts.contains(&self.id), "{opened:?} is not {self:?}");
        Ok(opened)
    }

    fn open(&self, site: &Site, user: &str) -> Opened {
        self.try_open(site, user, GMS).unwrap()
    }
}

/// The keys in a NOTIFY. `None` if it says that there is no such element.
fn keys_in(notify: &Message) -> Option<Vec<Gktp>> {
    let report = roxmltree::Document::parse(&notify.body).unwrap();
    let element = report.root_element().children().find(|node| node.has_tag_name("element"))?;
    if element.attribute("exists") == Some("false") {
        return None;
    }
    assert!(element.first_element_child().is_some(), "the keys are left out of {}", notify.body);
    let is_gktp = |node: &roxmltree::Node| node.has_tag_name(("urn:3gpp:ns:mcpttGKTP:1.0", "GKTP"));
    let read = |node: roxmltree::Node| {
        let mut names = node.ancestors().map(|ancestor| ancestor.tag_name().name());
        let kind = names.find_map(|name| name.strip_suffix("-GKTPs").filter(|n| n.len() <= 4));
        let temporary = node.parent().unwrap().attribute("temporary-MCPTT-group-ID");
        Gktp {
            place: Vec::from_iter(kind.into_iter().chain(temporary)).join(" "),
            id: format!("{:08x}", node.attribute("id").unwrap().parse::<u32>().unwrap()),
            activation: humantime::parse_rfc3339(node.attribute("activationtime").unwrap())
                .unwrap(),
            hex: node.text().unwrap().into(),
        }
    };
    Some(element.descendants().filter(is_gktp).map(read).collect())
}

/// A radio that follows one group's keys.
pub struct Holder {
    pub radio: Radio,
    /// From the last NOTIFY.
    keys: Option<Vec<Gktp>>,
}

impl Holder {
    pub async fn new(gms: &Gms, user: &str, group: &str) -> Self {
        Self::of(Radio::new(gms, &uri(user)).await, &keys_of(group)).await
    }

    async fn of(mut radio: Radio, entry: &str) -> Self {
        let keys = keys_in(&radio.subscribe(&[entry]).await);
        Self { radio, keys }
    }

    pub async fn next(&mut self) -> &mut Self {
        let notify = self.radio.notified().await;
        assert!(notify.state().starts_with("active"), "{notify:?}");
        self.keys = keys_in(&notify);
        self
    }

    fn places(&self) -> Vec<&str> {
        self.keys.iter().flatten().map(|key| &*key.place).collect()
    }

    fn at(&self, place: &str) -> Option<Gktp> {
        self.keys.iter().flatten().find(|key| key.place == place).cloned()
    }

    /// The group's own current GMK.
    pub fn gmk(&self) -> Gktp {
        self.at("GMK").unwrap_or_else(|| panic!("no GMK in {:?}", self.keys))
    }

    /// Takes NOTIFYs until there is a key at `place` that is not `old`.
    pub async fn new_key(&mut self, place: &str, old: Option<&Gktp>) -> Gktp {
        loop {
            match self.at(place) {
                Some(key) if old.is_none_or(|old| old.id != key.id) => return key,
                _ => _ = self.next().await,
            }
        }
    }

    /// The very next NOTIFY must take the keys away, and a refresh must not bring them back.
    async fn is_shut_out(&mut self) {
        assert!(self.next().await.keys.is_none(), "{:?}", self.keys);
        assert!(keys_in(&self.radio.subscribe(&[]).await).is_none());
    }
}
