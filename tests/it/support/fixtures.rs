//! Documents and paths. A bare name such as `north` stands for `sip:north@police.example`.

pub const OWNER: &str = "sip:dispatch@police.example";
pub const ADMIN: &str = "sip:chief@police.example";

pub const GROUPS: &str = "org.openmobilealliance.groups";
pub const LISTS: &str = "resource-lists/users/sip:dispatch@police.example/index";
pub const SERVICE_CONFIG: &str = "org.3gpp.mcptt.service-config/global/service-config.xml";
pub const CAPS: &str = "xcap-caps/global/index";

pub const GROUP_TYPE: &str = "application/vnd.oma.poc.groups+xml";
pub const LISTS_TYPE: &str = "application/resource-lists+xml";
pub const UE_TYPE: &str = "application/vnd.3gpp.mcptt-ue-config+xml";
pub const GMOP_TYPE: &str = "application/vnd.3gpp.GMOP+xml";

pub const SERVICES: &str = "<oxe:supported-services>\
    <oxe:service enabler=\"urn:urn-7:3gpp-service.ims.icsi.mcptt\">\
    <oxe:group-media><gi:mcptt-speech/></oxe:group-media></oxe:service></oxe:supported-services>";

pub const LIST_RIGHT: &str =
    "<gi:on-network-allow-getting-member-list>true</gi:on-network-allow-getting-member-list>";

pub fn uri(name: &str) -> String {
    if name.contains(':') { name.into() } else { format!("sip:{name}@police.example") }
}

pub fn path(name: &str) -> String {
    format!("{GROUPS}/users/{OWNER}/{name}")
}

pub fn by_id(name: &str) -> String {
    format!("{GROUPS}/global/byGroupID/{}", uri(name))
}

pub fn directory(user: &str) -> String {
    format!("org.openmobilealliance.xcap-directory/users/{}/directory.xml", uri(user))
}

/// A node inside a group's `list-service`.
pub fn node(group: &str, selector: &str) -> String {
    format!("{}/~~/group/list-service/{selector}", path(group))
}

pub fn member_path(group: &str, member: &str) -> String {
    node(group, &format!("list/entry[@uri=\"{}\"]", uri(member)))
}

pub fn entry(member: &str) -> String {
    format!("<entry uri=\"{}\"/>", uri(member))
}

pub fn list(members: &[&str]) -> String {
    let entries: String = members.iter().map(|member| format!("\n  {}", entry(member))).collect();
    format!("<list>{entries}\n</list>")
}

pub fn group(name: &str, members: &[&str]) -> String {
    group_with(name, members, "")
}

pub fn group_with(name: &str, members: &[&str], settings: &str) -> String {
    group_of(name, &format!("{}\n{SERVICES}\n{settings}", list(members)))
}

/// A group whose `list-service` holds just `content`.
pub fn group_of(name: &str, content: &str) -> String {
    format!(
        "<group xmlns=\"urn:oma:xml:poc:list-service\" xmlns:gi=\"urn:3gpp:ns:mcpttGroupInfo:1.0\" \
         xmlns:rl=\"urn:ietf:params:xml:ns:resource-lists\" xmlns:oxe=\"urn:oma:xml:xdm:extensions\" \
         xmlns:cp=\"urn:ietf:params:xml:ns:common-policy\" xmlns:x=\"urn:example:vendor\" \
         xmlns:ocp=\"urn:oma:xml:xdm:common-policy\">\n\
         <list-service uri=\"{}\">\n{content}</list-service>\n</group>\n",
        uri(name)
    )
}

/// An element of the MCPTT namespace.
pub fn gi(name: &str, content: &str) -> String {
    format!("<gi:{name}>{content}</gi:{name}>")
}

/// A rule set, from each rule's conditions and actions.
pub fn rules(rules: &[(&str, &str)]) -> String {
    let rule = |(index, (conditions, actions))| {
        format!(
            "\n<cp:rule id=\"r{index}\"><cp:conditions>{conditions}</cp:conditions>\
             <cp:actions>{actions}</cp:actions></cp:rule>"
        )
    };
    format!(
        "<cp:ruleset>{}</cp:ruleset>",
        rules.iter().copied().enumerate().map(rule).collect::<String>()
    )
}

pub fn constituents(names: &[&str]) -> String {
    let ids: String =
        names.iter().map(|name| gi("constituent-MCPTT-group-ID", &uri(name))).collect();
    gi("constituent-MCPTT-group-IDs", &ids)
}

pub fn mark(temporary: &str, names: &[&str]) -> String {
    format!(
        "<gi:on-network-regrouped xmlns:gi=\"urn:3gpp:ns:mcpttGroupInfo:1.0\" \
         temporary-MCPTT-group-ID=\"{}\" temporary-MCPTT-group-requestor=\"{OWNER}\">{}\
         </gi:on-network-regrouped>",
        uri(temporary),
        constituents(names)
    )
}

pub fn gmop(operation: &str, content: &str) -> String {
    format!(
        "<document xmlns=\"urn:3gpp:ns:mcpttGMOP:1.0\"><request><{operation}>{content}</{operation}>\
         </request></document>"
    )
}

pub fn regroup(name: &str, names: &[&str], settings: &str) -> String {
    let temporary = gi("on-network-temporary", &constituents(names));
    gmop("group-regroup-creation", &group_of(name, &format!("{SERVICES}{settings}{temporary}")))
}

/// A request for a temporary group that offers these [`services`].
pub fn regroup_for(offered: &str, name: &str, names: &[&str]) -> String {
    regroup(name, names, "").replace(SERVICES, &services(offered))
}

/// `supported-services`, from the ends of its enablers, such as `mcptt+mcdata.sds`.
pub fn services(enablers: &str) -> String {
    let service = |name| {
        let media = if name == "mcptt" {
            "<oxe:group-media><gi:mcptt-speech/></oxe:group-media>"
        } else {
            ""
        };
        format!(
            "<oxe:service enabler='urn:urn-7:3gpp-service.ims.icsi.{name}'>{media}</oxe:service>"
        )
    };
    let services: String = enablers.split('+').map(service).collect();
    format!("<oxe:supported-services>{services}</oxe:supported-services>")
}

pub fn resource_lists(content: &str) -> String {
    format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">{content}</resource-lists>"
    )
}

pub fn profile_path(index: u8) -> String {
    format!("org.3gpp.mcptt.user-profile/users/{OWNER}/mcptt-user-profile-{index}.xml")
}

/// An enabled profile of the owner's that grants `rights`.
pub fn profile(index: u8, preselected: bool, rights: &[&str]) -> String {
    let actions: String = rights.iter().map(|right| format!("<{right}>true</{right}>")).collect();
    format!(
        "<mcptt-user-profile xmlns='urn:3gpp:mcptt:user-profile:1.0' XUI-URI='{OWNER}' \
         xmlns:cp='urn:ietf:params:xml:ns:common-policy' user-profile-index='{index}'>\
         <Status>true</Status>{}{}</mcptt-user-profile>",
        if preselected { "<Pre-selected-indication/>" } else { "" },
        rules(&[("", &actions)])
    )
}
