//! Which name was meant.

/// Without what a writer most often gets wrong: case, quotes and underscores.
fn essence(name: &str) -> String {
    name.chars().filter(|character| !matches!(character, '_' | '"')).flat_map(char::to_lowercase).collect()
}

/// Whether two names differ only by case, quotes, underscores or one edit. A swap of neighbours is one edit.
pub fn is_near(name: &str, other: &str) -> bool {
    strsim::osa_distance(&essence(name), &essence(other)) <= 1
}

/// `; did you mean "x"?` for the known name that is nearest, or nothing if none is at all like it.
pub(crate) fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let wanted = essence(name);
    let likeness = |other: &str| {
        let bonus = if is_near(name, other) { 1.0 } else { 0.0 };
        bonus + strsim::jaro_winkler(&wanted, &essence(other))
    };
    let best = known.into_iter().map(|other| (likeness(other), other)).max_by(|left, right| left.0.total_cmp(&right.0));
    match best {
        Some((likeness, best)) if likeness > 0.7 => format!("; did you mean \"{best}\"?"),
        _ => String::new(),
    }
}

/// As [`suggestion`], for a short list of known names, which it gives whole if none is near.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let suggested = suggestion(name, known.iter().copied());
    if suggested.is_empty() && !known.is_empty() {
        format!("; expected one of: {}", known.join(", "))
    } else {
        suggested
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_names() {
        for other in ["tenantId", "\"tenant_id\"", "TENANT_ID", "tennant_id", "tenatn_id", "tenant_ids", "tennantId"] {
            assert!(is_near("tenant_id", other), "{other}");
        }
        assert!(!is_near("deleted_at", "deleted_by") && !is_near("tenant_id", "tenant"));
    }

    #[test]
    fn the_nearest_name_is_suggested() {
        assert_eq!(suggestion("tenant_id", ["id", "tenant_idea", "tenantId"]), "; did you mean \"tenantId\"?");
        assert_eq!(suggestion("tenant_id", ["zip"]), "");
    }
}
