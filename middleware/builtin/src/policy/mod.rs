//! What the policies share.

pub mod blind_spots;
pub mod cascade;
pub mod column_name;
pub mod current_row;
pub mod foreign_keys;
pub mod row_check;
pub mod row_versions;
pub mod scoped;
pub mod snippet;

/// Text as a string of the configuration file.
pub fn quoted_option(text: &str) -> String {
    let text = text.replace("${", "$${");
    if text.contains('"') && !text.contains(|character: char| character == '\'' || character.is_control()) {
        format!("'{text}'")
    } else {
        serde_json::Value::from(text).to_string()
    }
}
