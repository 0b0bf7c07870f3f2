//! Holds the OpenAPI description to the routes, and to what they really take and answer.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::keys::{FILES, GMS};
use crate::support::fixtures::*;
use crate::support::{Backend, Behaviour, Client, Gms, ScriptedPeer, Site, Step};

on_both_stores!(
    the_description_has_exactly_the_routes_and_their_methods,
    every_described_answer_is_given_and_fits,
    the_described_fields_of_an_edit_are_those_that_it_takes,
);

/// Sends requests, and checks each against the operation that describes it.
struct Checker {
    client: Client,
    description: Value,
    /// The operations that have been seen to give each status, such as `put /groups/{id} 201`.
    seen: BTreeSet<String>,
}

async fn description(gms: &Gms) -> Value {
    gms.anonymous().get("/api/v1/openapi.json").await.is(200).json()
}

fn keys(object: &Value) -> BTreeSet<String> {
    object.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect()
}

fn resolved<'a>(schema: &'a Value, description: &'a Value) -> &'a Value {
    schema["$ref"].as_str().map_or(schema, |to| description.pointer(&to[1..]).unwrap())
}

/// Stricter than JSON Schema, in that every field of an object must be described.
fn check(value: &Value, schema: &Value, description: &Value) -> Result<(), String> {
    let schema = resolved(schema, description);
    if let Some(choices) = schema["oneOf"].as_array() {
        let fitting = choices.iter().filter(|choice| check(value, choice, description).is_ok());
        return (fitting.count() == 1).then_some(()).ok_or(format!("{value} is not {schema}"));
    }
    let kind = match value {
        Value::Object(_) => "object",
        Value::Array(_) => "array",
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
    };
    let required = schema["required"].as_array().into_iter().flatten();
    if !schema["type"].to_string().contains(kind)
        || schema["enum"].as_array().is_some_and(|allowed| !allowed.contains(value))
        || !keys(value).is_subset(&keys(&schema["properties"]))
        || required.filter_map(Value::as_str).any(|name| value.get(name).is_none())
    {
        return Err(format!("{value} is not {schema}"));
    }
    for (name, field) in value.as_object().into_iter().flatten() {
        check(field, &schema["properties"][name], description)?;
    }
    let mut items = value.as_array().into_iter().flatten();
    items.try_for_each(|item| check(item, &schema["items"], description))
}

impl Checker {
    /// `request` is a method and a path, such as `get /me`.
    async fn call(&mut self, request: &str, body: Value, status: u16) -> Value {
        let (method, path) = request.split_once(' ').unwrap();
        let steps = Vec::from_iter(path.split('?').next().unwrap().split('/'));
        let fits = |template: &String| {
            template.split('/').count() == steps.len()
                && template.split('/').zip(&steps).all(|(t, step)| t == *step || t.starts_with('{'))
        };
        let template = keys(&self.description["paths"]).into_iter().find(fits).unwrap();
        let operation = &self.description["paths"][&template][method];
        let json_schema = |part: &Value| part["content"]["application/json"]["schema"].clone();

        let reply = match &body {
            Value::String(xml) => {
                self.client.send("POST", &format!("/api/v1{path}"), None, xml).await
            }
            _ => self.client.api(&method.to_uppercase(), &path[1..], body.clone()).await,
        };
        let reply = reply.is(status);
        if body.is_object() {
            check(&body, &json_schema(&operation["requestBody"]), &self.description).unwrap();
        }
        let key = if status < 400 { status.to_string() } else { "default".into() };
        let response = resolved(&operation["responses"][&key], &self.description);
        assert!(response.is_object(), "{request} is not described as giving {status}");
        assert_eq!(response["content"].is_object(), !reply.body.is_empty(), "{request}");
        self.seen.insert(format!("{method} {template} {key}"));
        if json_schema(response).is_null() {
            return Value::Null;
        }
        check(&reply.json(), &json_schema(response), &self.description).unwrap();
        reply.json()
    }

    async fn get(&mut self, path: &str) -> Value {
        self.call(&format!("get {path}"), Value::Null, 200).await
    }
}

async fn the_description_has_exactly_the_routes_and_their_methods(backend: Backend) {
    let gms = Gms::start(backend).await;
    let description = description(&gms).await;
    // A router cannot list its routes, so they are read from its source.
    let source = include_str!("../../src/http/api/mod.rs");
    let routes = source.split("\"/api/v1/").skip(1).map(|rest| rest.split('"').next().unwrap());
    let routes = routes.filter(|route| !["", "openapi.json", "{*other}"].contains(route));
    assert_eq!(
        BTreeSet::from_iter(routes.map(|route| format!("/{route}"))),
        keys(&description["paths"])
    );
    for (template, operations) in description["paths"].as_object().unwrap() {
        let path = template.replace(['{', '}'], "");
        let reply = gms.anonymous().api("OPTIONS", &path[1..], Value::Null).await.is(405);
        let allowed = reply.header("allow").split(',').map(|method| method.trim().to_lowercase());
        let allowed = BTreeSet::from_iter(allowed.filter(|method| method != "head"));
        assert_eq!(allowed, keys(operations), "{template}");
        assert!(reply.json()["error"].is_string());
    }
}

async fn every_described_answer_is_given_and_fits(backend: Backend) {
    let peer = ScriptedPeer::start().await;
    let site = Site::new(backend, &format!("{}\n[keys]\n{FILES}", peer.config(""))).await;
    site.succeed(&["lab-kms", GMS]);
    let gms = site.start().await;
    let description = description(&gms).await;
    let mut api = Checker { client: gms.admin(), description, seen: BTreeSet::new() };
    let (north, none) = (format!("/groups/{}", uri("north")), || Value::Null);
    let member = format!("{north}/members/{}", uri("a"));

    api.call(&format!("put {north}"), none(), 201).await;
    let settings =
        json!({"hang_timer": "30s", "timeout_action": "proceed", "voice_encodings": ["AMR-WB"]});
    api.call(&format!("put {north}"), json!({"name": "North", "settings": settings}), 200).await;
    api.call(&format!("patch {north}"), json!({"rights": {"join-handling": false}}), 200).await;
    api.call(&format!("put {member}"), none(), 201).await;
    api.call(&format!("put {member}"), json!({"name": "A", "priority": 1}), 200).await;
    api.call(&format!("patch {north}/members"), json!({"members": [{"uri": uri("b")}]}), 200).await;
    let constituents = [uri("north"), "sip:engines@fire.example".into()];
    let regrouping = json!({"id": uri("incident"), "constituents": constituents});
    api.call("post /temporary-groups", regrouping, 201).await;
    api.call(&format!("delete {north}"), none(), 409).await;
    for path in [&north, &member, &format!("{north}/members"), "/me", "/documents", "/groups"] {
        api.get(path).await;
    }
    for path in ["keys", "roll-call"] {
        api.get(&format!("{north}/{path}")).await;
    }
    api.call(&format!("post {north}/rekey"), none(), 200).await;
    api.call("post /rekey", none(), 204).await;
    let block = format!("/blocks/{}", uri("b"));
    api.call(&format!("put {block}"), none(), 201).await;
    api.call(&format!("put {block}"), json!({"remove_from_groups": true}), 200).await;
    api.get("/blocks").await;
    api.call(&format!("delete {block}"), none(), 200).await;
    for path in ["temporary-groups", "refusals", "history", "history/1/document", "history/1/diff"]
    {
        api.get(&format!("/{path}")).await;
    }
    for who in ["a", "stranger"] {
        api.get(&format!("{north}/rights/{}", uri(who))).await;
    }
    api.call(&format!("post /check?document={}", path("x")), group("x", &[]).into(), 204).await;

    peer.on(Step::Delete, "sip:engines@fire.example", Behaviour::Status(403));
    api.call(&format!("delete /temporary-groups/{}", uri("incident")), none(), 204).await;
    let cleanup = api.get("/cleanups").await["cleanups"][0]["id"].take();
    api.call(&format!("post /cleanups/{cleanup}/retry"), none(), 202).await;
    api.call(&format!("delete /cleanups/{cleanup}"), none(), 204).await;
    api.call(&format!("delete {member}"), none(), 204).await;
    api.call(&format!("delete {north}"), none(), 204).await;
    api.call("post /history/1/restore", none(), 200).await;
    let events = api.client.open("/api/v1/changes").await;
    assert_eq!(events.headers()["content-type"], "text/event-stream");
    api.seen.insert("get /changes 200".into());

    for (template, operations) in api.description["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            for status in keys(&operation["responses"]).iter().filter(|&key| key != "default") {
                let answer = format!("{method} {template} {status}");
                assert!(api.seen.contains(&answer), "add a call that gives {answer}");
            }
        }
    }
}

async fn the_described_fields_of_an_edit_are_those_that_it_takes(backend: Backend) {
    let gms = Gms::start(backend).await;
    let (owner, description) = (gms.owner(), description(&gms).await);
    owner.create("north", &[]).await;
    let (north, unknown) = (format!("groups/{}", uri("north")), json!({"nothing like any": 1}));
    for (schema, method, path, body) in [
        ("GroupEdit", "PUT", north.clone(), unknown.clone()),
        ("SettingsEdit", "PUT", north.clone(), json!({ "settings": unknown })),
        ("Rights", "PUT", north.clone(), json!({ "rights": unknown })),
        ("MemberEdit", "PUT", format!("{north}/members/{}", uri("a")), unknown.clone()),
        ("MembersEdit", "PATCH", format!("{north}/members"), unknown.clone()),
        ("Regrouping", "POST", "temporary-groups".into(), unknown.clone()),
    ] {
        let refusal = owner.api(method, &path, body).await.is(400).json();
        let (_, names) = refusal["error"].as_str().unwrap().split_once("the names are ").unwrap();
        assert_eq!(
            BTreeSet::from_iter(names.split(", ").map(String::from)),
            keys(&description["components"]["schemas"][schema]["properties"]),
            "{schema}"
        );
    }
}
