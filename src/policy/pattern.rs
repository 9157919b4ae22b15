//! Text with wildcards and policy variables.

use super::key::{Facts, Key, Value};

#[derive(Clone, Debug, PartialEq)]
enum Token {
    Literal(String),
    /// `*`
    Any,
    /// `?`
    One,
    /// `${key}` or `${key, 'default'}`. What it stands for is always literal.
    Variable(Key, Option<String>),
}

/// What is special in a pattern's text.
#[derive(Clone, Copy)]
pub struct Syntax {
    pub wildcards: bool,
    pub variables: bool,
}

#[derive(Clone, Debug)]
pub struct Pattern(Vec<Token>);

impl Pattern {
    pub fn parse(mut text: &str, syntax: Syntax) -> Result<Self, String> {
        let mut tokens = Vec::new();
        while let Some(first) = text.chars().next() {
            let (token, length) = match first {
                '*' if syntax.wildcards => (Token::Any, 1),
                '?' if syntax.wildcards => (Token::One, 1),
                '$' if syntax.variables && text.starts_with("${") => {
                    let end = text.find('}').ok_or("a policy variable is not closed")?;
                    (variable(&text[2..end])?, end + 1)
                }
                _ => (Token::Literal(first.into()), first.len_utf8()),
            };
            match (tokens.last_mut(), token) {
                (Some(Token::Literal(before)), Token::Literal(more)) => before.push_str(&more),
                (Some(Token::Any), Token::Any) => {}
                (_, token) => tokens.push(token),
            }
            text = &text[length..];
        }
        Ok(Self(tokens))
    }

    /// A pattern whose variable has no value and no default matches nothing.
    ///
    /// Only the last `*` is ever gone back to, so the time is at most the product of the two lengths.
    pub fn matches(&self, text: &str, facts: &dyn Facts) -> bool {
        use Token::{Any, Literal};
        // Nearly every pattern has one of these shapes.
        match &self.0[..] {
            [Literal(whole)] => text == whole,
            [Literal(start), Any] => text.starts_with(start),
            [Literal(start), Any, Literal(end)] => {
                text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
            }
            [Any, Literal(middle), Any] => text.contains(middle),
            [Literal(start), ..] if !text.starts_with(start) => false,
            _ => self.matches_by(text, facts, &|text, literal| text.strip_prefix(literal)),
        }
    }

    /// For a pattern without wildcards.
    pub fn matches_ignoring_case(&self, text: &str, facts: &dyn Facts) -> bool {
        self.matches_by(&text.to_lowercase(), facts, &|text, literal| {
            text.strip_prefix(&literal.to_lowercase())
        })
    }

    fn matches_by(
        &self,
        text: &str,
        facts: &dyn Facts,
        strip: &impl for<'t> Fn(&'t str, &str) -> Option<&'t str>,
    ) -> bool {
        let skip_one =
            |text| Some(str::chars(text)).and_then(|mut chars| chars.next().map(|_| chars.as_str()));
        let (mut position, mut rest) = (0, text);
        let mut resume: Option<(usize, &str)> = None;
        loop {
            let after = match self.0.get(position) {
                None if rest.is_empty() => return true,
                None => None,
                Some(Token::Any) if position + 1 == self.0.len() => return true,
                Some(Token::Any) => {
                    resume = Some((position, rest));
                    Some(rest)
                }
                Some(Token::One) => skip_one(rest),
                Some(Token::Literal(literal)) => strip(rest, literal),
                Some(Token::Variable(key, default)) => {
                    let value = facts.get(key);
                    let text = value.as_ref().and_then(Value::as_text);
                    let Some(literal) = text.as_deref().or(default.as_deref()) else { return false };
                    strip(rest, literal)
                }
            };
            (position, rest) = match (after, resume) {
                (Some(after), _) => (position + 1, after),
                (None, Some((star, from))) => match skip_one(from) {
                    Some(later) => (star, later),
                    None => return false,
                },
                (None, None) => return false,
            };
        }
    }

    /// Splits at the first five colons, as an ARN is. `None` if there are fewer.
    pub fn arn_fields(self) -> Option<Vec<Self>> {
        let mut fields = vec![Vec::new()];
        for token in self.0 {
            let Token::Literal(literal) = token else {
                fields.last_mut()?.push(token);
                continue;
            };
            for (index, piece) in literal.splitn(7 - fields.len(), ':').enumerate() {
                fields.extend((index > 0).then(Vec::new));
                fields.last_mut()?.push(Token::Literal(piece.to_owned()));
            }
        }
        (fields.len() == 6).then(|| fields.into_iter().map(Self).collect())
    }

    /// Whether it matches one text only.
    pub fn is_fixed(&self) -> bool {
        self.0.iter().all(|token| matches!(token, Token::Literal(_)))
    }
}

fn variable(inner: &str) -> Result<Token, String> {
    if matches!(inner, "*" | "?" | "$") {
        return Ok(Token::Literal(inner.to_owned()));
    }
    let (name, default) =
        inner.split_once(',').map_or((inner, None), |(name, default)| (name, Some(default.trim())));
    let unquote = |default: &str| Some(default.strip_prefix('\'')?.strip_suffix('\'')?.to_owned());
    let default = default
        .map(|default| unquote(default).ok_or("a variable's default must be in single quotes"))
        .transpose()?;
    let key = Key::parse(name.trim())
        .ok_or_else(|| format!("the policy variable {name} cannot be evaluated here"))?;
    Ok(Token::Variable(key, default))
}
