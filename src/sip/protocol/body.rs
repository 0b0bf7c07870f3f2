//! The body of a SUBSCRIBE: a resource list, alone or beside an MCPTT client's token.

use super::request::Request;
use super::response::Refusal;
use super::syntax::media_type;
use crate::xml::syntax::{self, trim};
use crate::xml::{self, Document, Name};

const LIST: &str = "application/resource-lists+xml";
const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
const MULTIPART: &str = "multipart/mixed";
const CONTENT_TYPES: [&str; 3] = [LIST, INFO, MULTIPART];

const RL: &str = "urn:ietf:params:xml:ns:resource-lists";
const INFO_NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";
const MAX_DEPTH: usize = 16;

#[derive(Default)]
pub struct Body {
    pub uris: Option<Vec<String>>,
    pub token: Option<String>,
}

impl Body {
    pub fn parse(request: &Request) -> Result<Self, Refusal> {
        let mut body = Self::default();
        if request.body.is_empty() {
            return Ok(body);
        }
        let (kind, parameter) =
            media_type(request.headers.first("Content-Type").unwrap_or_default());
        if !CONTENT_TYPES.contains(&kind.as_str()) {
            return Err(Refusal::new(415, format!("the body must be {LIST} or {MULTIPART}")));
        }
        let malformed = |why| Refusal::new(400, why);
        let text =
            xml::decode(request.body.to_vec().into()).map_err(|e| malformed(e.to_string()))?;
        if kind != MULTIPART {
            return body.take(&kind, &text).map(|()| body).map_err(malformed);
        }
        let boundary = parameter.get("boundary").filter(|boundary| !boundary.is_empty());
        let parts = boundary.and_then(|boundary| parts(&text, boundary));
        for (kind, content) in
            parts.ok_or_else(|| malformed("the multipart body lacks its boundary".into()))?
        {
            body.take(&kind, content).map_err(malformed)?;
        }
        Ok(body)
    }

    /// What is not understood is ignored (RFC 5875 4.4).
    fn take(&mut self, kind: &str, content: &str) -> Result<(), String> {
        let parse = || {
            Document::parse(trim(syntax::without_bom(content)).into(), MAX_DEPTH)
                .map_err(|error| format!("{kind}: {error}"))
        };
        if kind == LIST {
            let document = parse()?;
            if !document.root().is(Name::new(RL, "resource-lists")) {
                return Err(format!("the root element must be <resource-lists xmlns='{RL}'>"));
            }
            let lists = document.root().children_named(Name::new(RL, "list"));
            let entries = lists.flat_map(|list| list.children_named(Name::new(RL, "entry")));
            let uris: Option<_> =
                entries.map(|entry| Some(entry.value_of("uri")?.into_owned())).collect();
            self.uris = Some(uris.ok_or("an <entry> has no uri")?);
        } else if kind == INFO {
            let document = parse()?;
            let name = |local| Name::new(INFO_NAMESPACE, local);
            let token = document
                .root()
                .child(name("mcptt-Params"))
                .and_then(|p| p.child(name("mcptt-access-token")));
            let token = token.map(|token| token.child(name("mcpttString")).unwrap_or(token));
            self.token = token.map(|token| trim(&token.text()).to_owned());
        }
        Ok(())
    }
}

/// The media type and content of each part (RFC 2046 5.1.1). Bare line feeds are tolerated.
fn parts<'a>(text: &'a str, boundary: &str) -> Option<Vec<(String, &'a str)>> {
    let delimiter = format!("\n--{boundary}");
    let first =
        text.strip_prefix(&delimiter[1..]).or_else(|| Some(text.split_once(&delimiter)?.1))?;
    let parts = first.split(&delimiter).take_while(|part| !part.starts_with("--"));
    parts
        .map(|part| {
            let blank_line =
                ["\n\r\n", "\n\n"].iter().filter_map(|blank| part.find(blank)).min()?;
            let (head, content) = part.split_at(blank_line);
            let mut headers = head.lines().filter_map(|line| line.split_once(':'));
            let kind = headers.find(|(name, _)| name.trim().eq_ignore_ascii_case("content-type"));
            Some((media_type(kind.map_or("", |(_, value)| value)).0, content))
        })
        .collect()
}
