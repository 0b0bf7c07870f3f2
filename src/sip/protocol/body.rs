//! The body of a SUBSCRIBE: a resource list, alone or beside an MCPTT client's token.

use bytes::Bytes;

use super::encoding::decoded_body;
use super::multipart;
use super::request::Request;
use super::response::Refusal;
use super::syntax::media_type;
use crate::xml::syntax::{trim, without_bom};
use crate::xml::{self, Document, Name};

pub const LIST_TYPE: &str = "application/resource-lists+xml";
const INFO_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
const MULTIPART_TYPE: &str = "multipart/mixed";

pub const LIST_NAMESPACE: &str = "urn:ietf:params:xml:ns:resource-lists";
const INFO_NAMESPACE: &str = "urn:3gpp:ns:mcpttInfo:1.0";

const MAX_XML_DEPTH: usize = 16;

/// How deeply multipart bodies may lie within each other.
const MAX_MULTIPART_DEPTH: usize = 3;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Body {
    /// `None` if there is no resource list.
    pub uris: Option<Vec<String>>,
    /// The list has nested lists or references, which RFC 5875 4.4 forbids and we ignore.
    pub has_ignored_items: bool,
    pub token: Option<String>,
}

impl Body {
    pub fn parse(request: &Request) -> Result<Self, Refusal> {
        let mut body = Self::default();
        if request.body.is_empty() {
            return Ok(body);
        }
        let content_type = request.headers.first("Content-Type").unwrap_or_default();
        if ![LIST_TYPE, INFO_TYPE, MULTIPART_TYPE].contains(&&*media_type(content_type).0) {
            return Err(Refusal::new(
                415,
                format!("the body must be {LIST_TYPE} or {MULTIPART_TYPE}"),
            ));
        }
        let content = decoded_body(request)?;
        body.read_part(content_type, &content, 0).map_err(|cause| Refusal::new(400, cause))?;
        Ok(body)
    }

    /// A part of any other type is ignored, such as the `application/mikey` that clients send.
    fn read_part(
        &mut self,
        content_type: &str,
        content: &[u8],
        depth: usize,
    ) -> Result<(), String> {
        let (kind, parameters) = media_type(content_type);
        match kind.as_str() {
            LIST_TYPE => self.read_list(&parse_xml(&kind, content)?)?,
            INFO_TYPE => self.read_token(&parse_xml(&kind, content)?),
            MULTIPART_TYPE if depth == MAX_MULTIPART_DEPTH => {
                return Err("the multipart bodies are nested too deeply".into());
            }
            MULTIPART_TYPE => {
                let boundary = parameters.get("boundary").filter(|boundary| !boundary.is_empty());
                let parts = boundary.and_then(|boundary| multipart::parts(content, boundary));
                for part in parts.ok_or("the multipart body lacks its boundary")? {
                    let content_type = part.headers.first("Content-Type").unwrap_or_default();
                    self.read_part(content_type, part.content, depth + 1)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn read_list(&mut self, document: &Document) -> Result<(), String> {
        let name = |local| Name::new(LIST_NAMESPACE, local);
        if !document.root().is(name("resource-lists")) {
            return Err(format!(
                "the root element must be <resource-lists xmlns='{LIST_NAMESPACE}'>"
            ));
        }
        let uris = self.uris.get_or_insert_default();
        for item in document.root().children_named(name("list")).flat_map(|list| list.children()) {
            if item.is(name("entry")) {
                uris.push(item.value_of("uri").ok_or("an <entry> has no uri")?.into_owned());
            } else if ["list", "entry-ref", "external"].iter().any(|local| item.is(name(local))) {
                self.has_ignored_items = true;
            }
        }
        Ok(())
    }

    fn read_token(&mut self, document: &Document) {
        let name = |local| Name::new(INFO_NAMESPACE, local);
        let parameters = document.root().child(name("mcptt-Params"));
        if let Some(token) = parameters.and_then(|all| all.child(name("mcptt-access-token"))) {
            let token = token.child(name("mcpttString")).unwrap_or(token);
            self.token = Some(trim(&token.text()).to_owned());
        }
    }
}

fn parse_xml(kind: &str, content: &[u8]) -> Result<Document, String> {
    let describe = |error| format!("{kind}: {error}");
    let text = xml::decode(Bytes::copy_from_slice(content.trim_ascii_start())).map_err(describe)?;
    Document::parse(trim(without_bom(&text)).into(), MAX_XML_DEPTH).map_err(describe)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::{GzEncoder, ZlibEncoder};

    use super::*;

    fn list(items: &str) -> String {
        format!("<resource-lists xmlns='{LIST_NAMESPACE}'><list>{items}</list></resource-lists>")
    }

    fn parse(content_type: &str, encoding: &str, body: &[u8]) -> Result<Body, u16> {
        let mut request =
            Request::example(&[&format!("c: {content_type}"), &format!("e: {encoding}")]);
        request.body = Bytes::copy_from_slice(body);
        Body::parse(&request).map_err(|refusal| refusal.status())
    }

    fn deflate(text: &str) -> Vec<u8> {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn the_list_is_found_in_a_nested_part_beside_a_binary_one() {
        let list = list("<entry uri='a'/>");
        let rest = format!(
            "\r\n--o;1\r\nContent-Type: {MULTIPART_TYPE};\r\n boundary = i\r\n\r\n\
             --i\r\ncontent-type:{LIST_TYPE};charset=utf-8\r\n\r\n{list}\r\n--i--\r\n--o;1--"
        );
        let body = [b"--o;1\r\nContent-Type: application/mikey\r\n\r\n\x01\0\xFF", rest.as_bytes()];
        let body = parse("multipart/mixed; boundary=\"o;1\"", "", &body.concat()).unwrap();
        assert_eq!(body.uris.unwrap(), ["a"]);
    }

    #[test]
    fn a_compressed_body_is_read_up_to_a_limit() {
        let text = list("<entry uri='a'/>");
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(text.as_bytes()).unwrap();
        let plain = parse(LIST_TYPE, "identity", text.as_bytes());
        assert_eq!(plain.as_ref().unwrap().uris, Some(vec!["a".into()]));
        assert_eq!(parse(LIST_TYPE, "Deflate", &deflate(&text)), plain);
        assert_eq!(parse(LIST_TYPE, "gzip", &gzip.finish().unwrap()), plain);

        assert_eq!(parse(LIST_TYPE, "deflate", &deflate(&list(&" ".repeat(1 << 18)))), Err(413));
        assert_eq!(parse(LIST_TYPE, "deflate", text.as_bytes()), Err(400));
        assert_eq!(parse(LIST_TYPE, "br", text.as_bytes()), Err(415));
        assert_eq!(parse(LIST_TYPE, "deflate, gzip", &deflate(&text)), Err(415));
    }

    #[test]
    fn nested_lists_and_references_are_noted_as_ignored() {
        for (item, is_noted) in [
            ("<list><entry uri='a'/></list>", true),
            ("<entry-ref ref='a'/>", true),
            ("<display-name>a</display-name>", false),
        ] {
            let body = parse(LIST_TYPE, "", list(item).as_bytes()).unwrap();
            assert_eq!((body.uris.unwrap().len(), body.has_ignored_items), (0, is_noted));
        }
    }
}
