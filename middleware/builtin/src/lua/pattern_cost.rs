//! What a Lua pattern will cost. Lua's matcher cannot be stopped, so the same steps are taken here first, and counted.

/// Lua gives up on a pattern at these limits.
const DEEPEST: usize = 200;
const MOST_CAPTURES: usize = 32;

const STEPS_IN_A_REPORT: usize = 1 << 16;

/// Why a trial ends early.
enum Halt {
    /// Lua will raise an error here.
    Malformed,
    Stopped(mlua::Error),
}

struct Trial<'a> {
    text: &'a [u8],
    pattern: &'a [u8],
    /// Where each capture starts, and where it ends once it is closed.
    captures: Vec<(usize, Option<usize>)>,
    steps: usize,
    report: &'a dyn Fn(usize) -> mlua::Result<()>,
}

/// Reports the steps that finding up to `most` matches takes, from the byte `from` on. An error from `report` ends that.
pub fn count_steps(
    text: &[u8],
    pattern: &[u8],
    (from, most): (usize, usize),
    report: &dyn Fn(usize) -> mlua::Result<()>,
) -> mlua::Result<()> {
    let (is_anchored, pattern) = pattern.strip_prefix(b"^").map_or((false, pattern), |rest| (true, rest));
    let mut trial = Trial { text, pattern, captures: Vec::new(), steps: 0, report };
    let (mut at, mut found, mut last_end) = (from, 0, None);
    while at <= text.len() && found < most {
        trial.captures.clear();
        match trial.matches(at, 0, 0) {
            Err(Halt::Stopped(error)) => return Err(error),
            Err(Halt::Malformed) => break,
            Ok(Some(end)) if Some(end) != last_end => {
                found += 1;
                last_end = Some(end);
                at = end;
            }
            Ok(_) => at += 1,
        }
        if is_anchored {
            break;
        }
    }
    report(trial.steps)
}

fn is_in_class(byte: u8, class: u8) -> bool {
    let is_in = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'g' => byte.is_ascii_graphic(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        _ => return byte == class,
    };
    is_in != class.is_ascii_uppercase()
}

/// `set` is what stands between the brackets.
fn is_in_set(byte: u8, set: &[u8]) -> bool {
    let (is_negated, mut rest) = set.strip_prefix(b"^").map_or((false, set), |rest| (true, rest));
    loop {
        let is_in;
        (is_in, rest) = match rest {
            [] => return is_negated,
            [b'%', class, after @ ..] => (is_in_class(byte, *class), after),
            [low, b'-', high, after @ ..] => ((*low..=*high).contains(&byte), after),
            [only, after @ ..] => (byte == *only, after),
        };
        if is_in {
            return !is_negated;
        }
    }
}

fn fits(byte: u8, item: &[u8]) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => is_in_class(byte, *class),
        [b'[', set @ .., b']'] => is_in_set(byte, set),
        _ => item == [byte],
    }
}

impl<'a> Trial<'a> {
    fn step(&mut self, count: usize) -> Result<(), Halt> {
        self.steps += count;
        if self.steps >= STEPS_IN_A_REPORT {
            (self.report)(std::mem::take(&mut self.steps)).map_err(Halt::Stopped)?;
        }
        Ok(())
    }

    /// The item that stands for one byte, at this place in the pattern.
    fn item(&self, place: usize) -> Result<&'a [u8], Halt> {
        let rest = self.pattern.get(place..).unwrap_or_default();
        let mut length = if rest.starts_with(b"%") { 2 } else { 1 };
        if rest.starts_with(b"[") {
            length += usize::from(rest.starts_with(b"[^"));
            // The first character of a set never closes it.
            loop {
                length += if rest.get(length).ok_or(Halt::Malformed)? == &b'%' { 2 } else { 1 };
                if rest.get(length) == Some(&b']') {
                    break;
                }
            }
            length += 1;
        }
        rest.get(..length).ok_or(Halt::Malformed)
    }

    fn fits_at(&mut self, at: usize, item: &[u8]) -> Result<bool, Halt> {
        self.step(1 + item.len() / 4)?;
        Ok(self.text.get(at).is_some_and(|byte| fits(*byte, item)))
    }

    /// The end of a match of the pattern from `place` on, with the text from `at` on.
    fn matches(&mut self, mut at: usize, mut place: usize, depth: usize) -> Result<Option<usize>, Halt> {
        if depth > DEEPEST {
            return Err(Halt::Malformed);
        }
        loop {
            self.step(1)?;
            let (end, length) = match self.pattern.get(place..).unwrap_or_default() {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(' | b')', ..] => return self.captured(at, place, depth),
                [b'%', b'b', open, close, ..] => (self.balanced(at, *open, *close)?, 4),
                [b'%', b'f', b'[', ..] => {
                    let set = self.item(place + 2)?;
                    let [before, here] = [at.wrapping_sub(1), at].map(|at| self.text.get(at).copied().unwrap_or(0));
                    ((!fits(before, set) && fits(here, set)).then_some(at), 2 + set.len())
                }
                [b'%', b'b' | b'f', ..] => return Err(Halt::Malformed),
                [b'%', digit @ b'0'..=b'9', ..] => (self.repeated(at, usize::from(digit - b'0'))?, 2),
                _ => {
                    let item = self.item(place)?;
                    let after = place + item.len() + 1;
                    match (self.pattern.get(after - 1), self.fits_at(at, item)?) {
                        (Some(b'*' | b'?' | b'-'), false) => (Some(at), item.len() + 1),
                        (_, false) => return Ok(None),
                        (Some(b'?'), _) => match self.matches(at + 1, after, depth + 1)? {
                            None => (Some(at), item.len() + 1),
                            found => return Ok(found),
                        },
                        (Some(b'+'), _) => return self.longest(at + 1, item, after, depth),
                        (Some(b'*'), _) => return self.longest(at, item, after, depth),
                        (Some(b'-'), _) => return self.shortest(at, item, after, depth),
                        _ => (Some(at + 1), item.len()),
                    }
                }
            };
            let Some(end) = end else { return Ok(None) };
            at = end;
            place += length;
        }
    }

    fn longest(&mut self, least: usize, item: &[u8], after: usize, depth: usize) -> Result<Option<usize>, Halt> {
        let mut most = least;
        while self.fits_at(most, item)? {
            most += 1;
        }
        for at in (least..=most).rev() {
            if let Some(end) = self.matches(at, after, depth + 1)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, mut at: usize, item: &[u8], after: usize, depth: usize) -> Result<Option<usize>, Halt> {
        loop {
            let end = self.matches(at, after, depth + 1)?;
            if end.is_some() || !self.fits_at(at, item)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    /// At a parenthesis.
    fn captured(&mut self, at: usize, place: usize, depth: usize) -> Result<Option<usize>, Halt> {
        let closed = match self.pattern.get(place) {
            Some(b'(') if self.captures.len() < MOST_CAPTURES => None,
            Some(b')') => Some(self.captures.iter().rposition(|(_, end)| end.is_none()).ok_or(Halt::Malformed)?),
            _ => return Err(Halt::Malformed),
        };
        match closed {
            Some(capture) => self.captures[capture].1 = Some(at),
            None => self.captures.push((at, None)),
        }
        let end = self.matches(at, place + 1, depth + 1)?;
        match closed {
            _ if end.is_some() => {}
            Some(capture) => self.captures[capture].1 = None,
            None => drop(self.captures.pop()),
        }
        Ok(end)
    }

    fn balanced(&mut self, start: usize, open: u8, close: u8) -> Result<Option<usize>, Halt> {
        if self.text.get(start) != Some(&open) {
            return Ok(None);
        }
        let mut depth = 1;
        for (at, byte) in self.text.iter().enumerate().skip(start + 1) {
            self.step(1)?;
            depth += if *byte == close { -1 } else { i64::from(*byte == open) };
            if depth == 0 {
                return Ok(Some(at + 1));
            }
        }
        Ok(None)
    }

    fn repeated(&mut self, at: usize, number: usize) -> Result<Option<usize>, Halt> {
        let Some((start, Some(end))) = self.captures.get(number.wrapping_sub(1)).copied() else {
            return Err(Halt::Malformed);
        };
        self.step((end - start) / 16)?;
        Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The count is only right if the trial goes the way that Lua's matcher does.
    #[test]
    fn a_trial_ends_where_lua_does() {
        let (lua, mut random) = (mlua::Lua::new(), fastrand::Rng::with_seed(1));
        let find: mlua::Function =
            lua.load("return function(s, p) return select(2, s:find('^' .. p)) end").eval().unwrap();
        let parts = [
            "a", "b", ".", "%a", "%D", "[a-b]", "[^%d]", "[]a]", "*", "+", "-", "?", "(", ")", "%1", "%b()", "%f[b]",
            "$",
        ];
        let mut matched = 0;
        for _ in 0..20_000 {
            let pattern: String = (0..random.usize(1..7)).map(|_| parts[random.usize(..parts.len())]).collect();
            let text: String =
                (0..random.usize(..9)).map(|_| char::from(*random.choice(b"aab1()]").unwrap())).collect();
            let Ok(expected) = find.call::<Option<usize>>((text.as_str(), pattern.as_str())) else { continue };
            let (text_bytes, report) = (text.as_bytes(), |_| Ok(()));
            let mut trial = Trial {
                text: text_bytes,
                pattern: pattern.as_bytes(),
                captures: Vec::new(),
                steps: 0,
                report: &report,
            };
            // Lua never finds a position's capture again, and an empty one always.
            if !(pattern.contains("()") && pattern.contains("%1")) {
                assert_eq!(trial.matches(0, 0, 0).ok(), Some(expected), "{pattern} on {text}");
                matched += usize::from(expected.is_some());
            }
        }
        assert!(matched > 500);
    }
}
