//! Statements and their parameters, for both SQLite and PostgreSQL.

use sqlx::{AssertSqlSafe, SqlSafeStr, SqlStr};

/// A fixed statement in both dialects. `["$1"]` stands for [a list](Parameters::list) that is bound
/// to `$1`.
macro_rules! sql {
    (sqlite: $sqlite:literal, postgres: $postgres:literal $(,)?) => {
        $crate::store::statement::Sql::Fixed { sqlite: $sqlite, postgres: $postgres }
    };
    ($($text:literal $([$list:literal])?)+) => {
        $crate::store::statement::Sql::Fixed {
            sqlite: concat!($($text, $("(SELECT value FROM json_each(", $list, "))",)?)+),
            postgres: concat!($($text, $("(SELECT unnest((SELECT ", $list, ")) AS value)",)?)+),
        }
    };
}

macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::store::statement::Arg::from($value)),*] };
}

/// Declares a struct that is a [`NamedRow`], whose columns are named after its fields.
macro_rules! named_row {
    ($(#[$doc:meta])* struct $name:ident<'a> { $($field:ident: $kind:ty,)+ }) => {
        $(#[$doc])*
        pub struct $name<'a> { $($field: $kind,)+ }

        impl $crate::store::statement::NamedRow for $name<'_> {
            const COLUMNS: &'static [&'static str] = &[$(stringify!($field)),+];

            fn values(&self) -> Vec<$crate::store::statement::Arg<'_>> {
                vec![$(self.$field.into()),+]
            }
        }
    };
}

pub(super) use {args, named_row, sql};

#[derive(Clone)]
pub enum Sql {
    Fixed {
        sqlite: &'static str,
        postgres: &'static str,
    },
    /// Put together from our own text and from what [`Parameters`] returns. No value is ever in it.
    Built(String),
}

/// A row that is sent to the database.
pub trait NamedRow {
    const COLUMNS: &'static [&'static str];

    /// In the order of the columns.
    fn values(&self) -> Vec<Arg<'_>>;
}

/// Numbers the parameters of a statement while it is being put together.
pub struct Parameters<'a> {
    is_postgres: bool,
    pub values: Vec<Arg<'a>>,
}

#[derive(Clone, Copy)]
pub enum Arg<'a> {
    Text(Option<&'a str>),
    Integer(Option<i64>),
    Bytes(&'a [u8]),
    List(&'a [String]),
}

impl Arg<'_> {
    /// Roughly, in bytes.
    pub fn size(&self) -> usize {
        match *self {
            Self::Text(text) => text.map_or(0, str::len),
            Self::Integer(_) => size_of::<i64>(),
            Self::Bytes(bytes) => bytes.len(),
            Self::List(list) => list.iter().map(String::len).sum(),
        }
    }
}

macro_rules! into_arg {
    ($($source:ty => $variant:ident),*) => {$(
        impl<'a> From<$source> for Arg<'a> {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

into_arg!(&'a str => Text, Option<&'a str> => Text, i64 => Integer, Option<i64> => Integer);
into_arg!(&'a [u8] => Bytes, &'a [String] => List);

impl Sql {
    pub fn for_sqlite(self) -> SqlStr {
        match self {
            Self::Fixed { sqlite, .. } => sqlite.into_sql_str(),
            Self::Built(text) => AssertSqlSafe(text).into_sql_str(),
        }
    }

    pub fn for_postgres(self) -> SqlStr {
        match self {
            Self::Fixed { postgres, .. } => postgres.into_sql_str(),
            Self::Built(text) => AssertSqlSafe(text).into_sql_str(),
        }
    }
}

impl<'a> Parameters<'a> {
    pub fn new(is_postgres: bool) -> Self {
        Self { is_postgres, values: Vec::new() }
    }

    /// The placeholder for `value`, such as `$3`.
    pub fn bind(&mut self, value: impl Into<Arg<'a>>) -> String {
        self.values.push(value.into());
        format!("${}", self.values.len())
    }

    /// A subquery over `items`, with the one column `value`.
    ///
    /// The inner `SELECT` hides the list's length from PostgreSQL, which would otherwise plan the
    /// statement afresh for each use.
    pub fn list(&mut self, items: &'a [String]) -> String {
        let list = self.bind(items);
        match self.is_postgres {
            true => format!("(SELECT unnest((SELECT {list})) AS value)"),
            false => format!("(SELECT value FROM json_each({list}))"),
        }
    }

    /// The condition that `column` is among `items`, in a form that makes PostgreSQL look each one
    /// up in an index, and look nowhere if there are none.
    pub fn is_among(&mut self, column: &str, items: &'a [String]) -> String {
        if !self.is_postgres {
            return format!("{column} IN {}", self.list(items));
        }
        let list = self.bind(items);
        format!("cardinality((SELECT {list})) > 0 AND {column} = ANY ((SELECT {list})::text[])")
    }

    /// The same, or with `None` a condition that always holds.
    pub fn is_among_if_given(&mut self, column: &str, items: Option<&'a [String]>) -> String {
        items.map_or_else(|| "true".into(), |items| self.is_among(column, items))
    }

    /// For a `WITH` clause: a table of this name that holds just `row`.
    pub fn table<R: NamedRow>(&mut self, name: &str, row: &'a R) -> String {
        let values = Vec::from_iter(row.values().into_iter().map(|value| self.bind(value)));
        format!("{name} ({}) AS (VALUES ({}))", R::COLUMNS.join(", "), values.join(", "))
    }
}

/// As [`Parameters::list`] takes them.
pub fn strings(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}
