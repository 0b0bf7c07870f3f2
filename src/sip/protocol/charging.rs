//! `P-Charging-Vector` (RFC 7315), by which an IMS core matches up the records of one dialog.
//!
//! It holds the dialog's charging ID, `icid-value`. It may also name the operators that send and
//! answer the request, each by an inter-operator identifier (IOI).

use super::syntax::{is_token, split_unquoted};

/// The vector of a request as the response returns it, with `own_ioi` as the answering operator.
pub fn for_response(vector: &str, own_ioi: Option<&str>) -> String {
    let Some(own_ioi) = own_ioi else { return vector.to_owned() };
    let kept = split_unquoted(vector, ';').filter(|parameter| !is_named(parameter, "term-ioi"));
    format!("{};term-ioi={}", Vec::from_iter(kept).join(";"), quoted_if_needed(own_ioi))
}

/// The `icid-value` parameter of a vector, with its name.
pub fn charging_id(vector: &str) -> Option<&str> {
    split_unquoted(vector, ';').find(|parameter| is_named(parameter, "icid-value")).map(str::trim)
}

/// The vector of a request that we send in a dialog with this [`charging_id`].
pub fn for_request(charging_id: &str, own_ioi: Option<&str>) -> String {
    match own_ioi {
        Some(own_ioi) => format!("{charging_id};orig-ioi={}", quoted_if_needed(own_ioi)),
        None => charging_id.to_owned(),
    }
}

fn is_named(parameter: &str, wanted: &str) -> bool {
    parameter.split_once('=').is_some_and(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
}

fn quoted_if_needed(value: &str) -> String {
    if is_token(value) { value.to_owned() } else { format!("\"{value}\"") }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VECTOR: &str = "icid-value = \"a;term-ioi=b\" ; Term-IOI=old;orig-ioi=home";

    #[test]
    fn a_response_changes_only_the_answering_operator() {
        assert_eq!(for_response(VECTOR, None), VECTOR);
        let expected = "icid-value = \"a;term-ioi=b\" ;orig-ioi=home;term-ioi=\"Type 3 gms\"";
        assert_eq!(for_response(VECTOR, Some("Type 3 gms")), expected);
    }

    #[test]
    fn a_request_keeps_only_the_charging_id() {
        let vector = for_request(charging_id(VECTOR).unwrap(), Some("gms"));
        assert_eq!(vector, "icid-value = \"a;term-ioi=b\";orig-ioi=gms");
    }
}
