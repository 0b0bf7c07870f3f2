use reqwest::Method;
use reqwest::header::HeaderMap;

use super::fixtures::{self, GMOP_TYPE, GROUP_TYPE, LISTS_TYPE};

/// Sends requests to paths below the XCAP root, or to any path that starts with a slash.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    origin: String,
    headers: HeaderMap,
}

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Client {
    pub fn new(origin: &str) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        Self { http, origin: origin.into(), headers: HeaderMap::new() }
    }

    pub fn with(&self, name: &'static str, value: impl AsRef<str>) -> Self {
        let mut client = self.clone();
        let name: reqwest::header::HeaderName = name.parse().unwrap();
        client.headers.insert(name, value.as_ref().parse().unwrap());
        client
    }

    pub fn over(self, http: reqwest::ClientBuilder) -> Self {
        Self { http: http.no_proxy().build().unwrap(), ..self }
    }

    /// The same caller, at another node.
    pub fn at(&self, gms: &super::Gms) -> Self {
        Self { origin: gms.origin.clone(), ..self.clone() }
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, None, "").await
    }

    /// A GET whose body is left to be read as it comes.
    pub async fn open(&self, path: &str) -> reqwest::Response {
        self.http
            .get(format!("{}{path}", self.origin))
            .headers(self.headers.clone())
            .send()
            .await
            .unwrap()
    }

    pub async fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, None, "").await
    }

    /// With the content type that the path calls for.
    pub async fn put(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.try_put(path, body).await.unwrap()
    }

    pub async fn try_put(&self, path: &str, body: impl AsRef<[u8]>) -> reqwest::Result<Reply> {
        let content_type = match path.split_once("/~~/") {
            Some((_, node)) if node.contains("/@") => "application/xcap-att+xml",
            Some(_) => "application/xcap-el+xml",
            None if path.starts_with("resource-lists") => LISTS_TYPE,
            None if path.contains(".ue-config/") => fixtures::UE_TYPE,
            None if path.contains(".ue-init-config/") => {
                "application/vnd.3gpp.mcptt-ue-init-config+xml"
            }
            None if path.contains(".service-config/") => {
                "application/vnd.3gpp.mcptt-service-config+xml"
            }
            None if path.contains(".user-profile/") => {
                "application/vnd.3gpp.mcptt-user-profile+xml"
            }
            None => GROUP_TYPE,
        };
        self.try_send("PUT", path, Some(content_type), body).await
    }

    pub async fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send("POST", path, Some(GMOP_TYPE), body).await
    }

    /// Sends JSON to a path below `/api/v1/`. Null stands for no body.
    pub async fn api(&self, method: &str, path: &str, body: serde_json::Value) -> Reply {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.send(method, &format!("/api/v1/{path}"), Some("application/json"), body).await
    }

    /// Stores a group in the owner's tree.
    pub async fn create(&self, name: &str, members: &[&str]) -> Reply {
        self.put(&fixtures::path(name), fixtures::group(name, members)).await.is(201)
    }

    pub async fn add(&self, group: &str, member: &str) -> Reply {
        self.put(&fixtures::member_path(group, member), fixtures::entry(member)).await
    }

    pub async fn regroup(&self, name: &str, constituents: &[&str]) -> Reply {
        self.post(&fixtures::path(name), fixtures::regroup(name, constituents, "")).await
    }

    /// The temporary groups that have marked a group.
    pub async fn marks(&self, group: &str) -> Vec<String> {
        let reply = self.get(&fixtures::by_id(group)).await.is(200);
        reply.attributes("on-network-regrouped", "temporary-MCPTT-group-ID")
    }

    pub async fn cleanups(&self) -> Vec<serde_json::Value> {
        self.get("/api/v1/cleanups").await.is(200).json()["cleanups"].as_array().unwrap().clone()
    }

    pub async fn cleaned_up(&self) {
        super::eventually("no clean-up is left", async || self.cleanups().await.is_empty()).await;
    }

    pub async fn send(
        &self,
        method: &str,
        path: &str,
        content_type: Option<&str>,
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.try_send(method, path, content_type, body).await.unwrap()
    }

    pub async fn try_send(
        &self,
        method: &str,
        path: &str,
        content_type: Option<&str>,
        body: impl AsRef<[u8]>,
    ) -> reqwest::Result<Reply> {
        let root = if path.starts_with('/') { "" } else { "/xcap-root/" };
        let method = Method::from_bytes(method.as_bytes()).unwrap();
        let mut request = self.http.request(method, format!("{}{root}{path}", self.origin));
        if let Some(content_type) = content_type {
            request = request.header("Content-Type", content_type);
        }
        let response =
            request.headers(self.headers.clone()).body(body.as_ref().to_vec()).send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: super::text(&response.bytes().await?) })
    }
}

impl Reply {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:.2000}", self.body);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.body.contains(words), "no {words:?} in {:.2000}", self.body);
        self
    }

    /// A 409 whose report is of this kind.
    #[track_caller]
    pub fn conflict(self, kind: &str) -> Self {
        let reply = self.is(409);
        assert_eq!(reply.header("content-type"), "application/xcap-error+xml");
        let report = roxmltree::Document::parse(&reply.body).unwrap();
        let name = report.root_element().first_element_child().unwrap().tag_name();
        assert_eq!(name, ("urn:ietf:params:xml:ns:xcap-error", kind).into(), "{}", reply.body);
        reply
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).unwrap_or_else(|| panic!("no {name} in {self:?}")).to_str().unwrap()
    }

    #[track_caller]
    pub fn etag(&self) -> String {
        self.header("etag").into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        assert!(self.header("content-type").starts_with("application/json"), "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }

    /// The texts of all elements of a local name, as an independent parser reads them.
    pub fn texts(&self, element: &str) -> Vec<String> {
        self.each(element, |node| node.text())
    }

    pub fn attributes(&self, element: &str, attribute: &str) -> Vec<String> {
        self.each(element, |node| node.attribute(attribute))
    }

    fn each(
        &self,
        element: &str,
        value: impl for<'a> Fn(roxmltree::Node<'a, 'a>) -> Option<&'a str>,
    ) -> Vec<String> {
        let document = roxmltree::Document::parse(&self.body).unwrap();
        let named = document.descendants().filter(|node| node.tag_name().name() == element);
        named.filter_map(value).map(String::from).collect()
    }
}
