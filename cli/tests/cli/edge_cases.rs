//! Functions on which AD tools have gone wrong, written as models and run through the binary.

#[path = "../../examples/check_edge_cases/cases.rs"]
mod cases;

use std::path::Path;

use serde_json::{Value, json};

use crate::scratch::ADVM;

#[test]
fn every_edge_case_holds_in_every_mode() {
    for case in serde_json::from_str::<Vec<Value>>(include_str!("edge-cases.json")).unwrap() {
        cases::check(Path::new(ADVM), &case).unwrap_or_else(|error| panic!("{case}: {error}"));
    }
}

#[test]
fn the_checker_notices_a_wrong_result_of_each_order() {
    let right = json!({"expr": "x^3", "at": [2], "value": 8, "gradient": [12], "hessian": [[12]]});
    cases::check(Path::new(ADVM), &right).unwrap();
    for (key, wrong) in [("value", json!("NaN")), ("gradient", json!([12.000000001])), ("hessian", json!([[0]]))] {
        let mut case = right.clone();
        case[key] = wrong;
        assert!(cases::check(Path::new(ADVM), &case).is_err(), "{key}");
    }
}
