use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// The pairs of a comment in sqlcommenter's form: `/*key='value',other='a%20b'*/`.
/// The list ends where the comment stops having that form.
pub fn comment_pairs(comment: &str) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
    let mut rest = comment.strip_prefix("/*").and_then(|body| body.strip_suffix("*/")).unwrap_or_default();
    std::iter::from_fn(move || {
        let (key, quoted) = rest.split_once('=')?;
        let (key, quoted) = (key.trim(), quoted.trim_start().strip_prefix('\'')?);
        let end = quoted.match_indices('\'').map(|(at, _)| at).find(|at| !quoted[..*at].ends_with('\\'))?;
        let (value, after) = (&quoted[..end], quoted[end + 1..].trim_start());
        rest = after.strip_prefix(',').unwrap_or(after);
        let decoded = percent_decode_str(value).decode_utf8().ok().filter(|value| !value.contains('\0'))?;
        let value = if decoded.contains("\\'") { Cow::Owned(decoded.replace("\\'", "'")) } else { decoded };
        (!key.contains(char::is_whitespace)).then_some((key, value))
    })
}

#[cfg(test)]
mod tests {
    use super::comment_pairs;

    fn pairs(comment: &str) -> Vec<String> {
        comment_pairs(comment).map(|(key, value)| format!("{key}={value}")).collect()
    }

    #[test]
    fn reads_escapes_and_commas_in_values() {
        assert_eq!(
            pairs(r"/* a='x%20y', b='it\'s',arelay.chain='except(a, b)' */"),
            ["a=x y", "b=it's", "arelay.chain=except(a, b)"]
        );
    }

    #[test]
    fn prose_sets_nothing() {
        assert!(pairs("/* never set tenant_id='2' */").is_empty());
        assert!(pairs("-- tenant_id='2'").is_empty());
        assert!(pairs("/*tenant_id=2*/").is_empty());
    }
}
