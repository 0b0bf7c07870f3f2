//! The fixed facts about an application usage.

use crate::xcap::Vocabulary;
use crate::xml::Name;

#[derive(Debug)]
pub struct Descriptor {
    pub auid: &'static str,
    pub mime_type: &'static str,
    /// Its namespace is the default document namespace.
    pub root: Name<'static>,
    /// The prefixes that a selector may use without binding them.
    pub prefixes: &'static [(&'static str, &'static str)],
    /// The scope that a token from an identity server needs. With `None`, either scope will do.
    pub scope: Option<Scope>,
    pub home: Home,
    /// Whether a user may write the documents in their own tree. Admins always may.
    pub owner_writes: bool,
    /// Whether a user without a role may read the documents in the global tree.
    pub users_read_global: bool,
    /// The conflict phrase for one of these documents that is sent under another AUID, if the
    /// standard gives one.
    pub wrong_auid_phrase: Option<&'static str>,
}

/// Where a usage's documents are kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    /// In the tree of a user.
    User,
    /// In the tree of a user or of a device, or as masters in the global tree. The flag says where
    /// a file goes that names no user: among the masters, or in the tree of whoever imports it.
    Radio { imported_as_master: bool },
    /// There is only one, in the global tree.
    Global { name: &'static str },
    /// Nowhere: they are made at each read.
    Generated,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    GroupManagement,
    ConfigurationManagement,
}

impl Scope {
    /// Its name for MCPTT. Those for MCVideo and MCData count the same.
    pub fn name(self) -> &'static str {
        match self {
            Self::GroupManagement => "3gpp:mc:ptt_group_management_service",
            Self::ConfigurationManagement => "3gpp:mc:ptt_config_management_service",
        }
    }
}

impl Descriptor {
    /// With the defaults of RFC 4825: each user keeps private documents in their own tree.
    pub const fn new(auid: &'static str, mime_type: &'static str, root: Name<'static>) -> Self {
        Self {
            auid,
            mime_type,
            root,
            prefixes: &[],
            scope: None,
            home: Home::User,
            owner_writes: true,
            users_read_global: true,
            wrong_auid_phrase: None,
        }
    }

    pub fn vocabulary(&self) -> Vocabulary {
        Vocabulary { default_namespace: self.root.namespace, prefixes: self.prefixes }
    }
}
