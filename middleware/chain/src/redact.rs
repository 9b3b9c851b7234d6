//! Takes values out of text that goes to a log.

use arelay_arel::{Lexer, Strings, TokenKind};

/// `sql` with `?` for each constant. With `keep_values`, only a statement that may hold a password loses them.
pub fn redact(sql: &str, strings: Strings, keep_values: bool) -> String {
    let mut out = String::with_capacity(sql.len());
    redact_into(sql, strings, keep_values, &mut out);
    out
}

/// As [`redact`], at the end of `out`.
pub fn redact_into(sql: &str, strings: Strings, keep_values: bool, out: &mut String) {
    if keep_values && !may_hold_password(sql) {
        return out.push_str(sql);
    }
    let (mut lexer, mut copied) = (Lexer::new(sql, strings), 0);
    loop {
        lexer.skip_plain();
        let Some(token) = lexer.next() else { break };
        let quotes =
            token.kind == TokenKind::Comment && (token.text(sql).contains('\'') || may_hold_password(token.text(sql)));
        if token.is_constant() || quotes {
            out.push_str(&sql[copied..token.start]);
            out.push_str(if quotes { "/* ? */" } else { "?" });
            copied = token.end;
        }
    }
    out.push_str(sql.get(copied..).unwrap_or_default());
}

/// `PASSWORD 'x'`, an option or a connection string that has one, or a function that takes one.
pub(crate) fn may_hold_password(sql: &str) -> bool {
    let lower = sql.to_ascii_lowercase();
    ["passw", "secret", "crypt", "postgres://", "postgresql://"].iter().any(|word| lower.contains(word))
}

/// A longer message may have been cut.
const LONGEST_WHOLE: usize = 4 << 10;

/// An error message without what it quotes, for the server repeats values there.
pub fn redact_message(message: &str) -> String {
    let is_quote = |character: char| matches!(character, '"' | '«' | '»' | '„' | '“' | '”');
    let start = message.find(is_quote);
    let end =
        message.char_indices().rfind(|(_, character)| is_quote(*character)).map(|(at, quote)| at + quote.len_utf8());
    let text = match start.zip(end) {
        // A message that was cut short has lost the quote that ends its value.
        Some((start, _)) if message.matches(is_quote).count() % 2 == 1 || message.len() > LONGEST_WHOLE => {
            format!("{}\"?\"", &message[..start])
        }
        Some((start, end)) => format!("{}\"?\"{}", &message[..start], &message[end..]),
        None => message.to_owned(),
    };
    text.split(' ')
        .map(|word| if word.contains(|c: char| c.is_ascii_digit()) { "?" } else { word })
        .collect::<Vec<_>>()
        .join(" ")
}
