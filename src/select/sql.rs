//! From SQL to a [`Query`]. sqlparser reads the expressions; the frame around them, whose FROM is a path, is S3's own.

use sqlparser::ast::{
    self, BinaryOperator as Binary, DataType, Expr as Sql, FunctionArg, FunctionArgExpr, FunctionArguments,
    SelectItem,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, Tokenizer};

use super::eval::{Aggregate, Expression, Name, Operator, Path, Step};
use super::functions::Function;
use super::value::{Type, Value};
use crate::model::{Code, Result, S3Error};

const MAX_LENGTH: usize = 256 << 10;
/// Operators in a row nest, so this bounds the depth of an expression.
const MAX_OPERATORS: usize = 2000;
/// Each can hold a value as large as a record.
const MAX_AGGREGATES: usize = 100;

pub enum Projection {
    All,
    Columns(Vec<(String, Expression)>),
}

pub struct Query {
    pub projection: Projection,
    /// The way from each value of the object to its records.
    pub root: Vec<Step>,
    pub filter: Option<Expression>,
    pub aggregates: Vec<Aggregate>,
    pub limit: u64,
    /// The name of each column that is referred to. A path starts with a position here.
    pub columns: Vec<Name>,
}

fn unparsable(cause: impl std::fmt::Display) -> S3Error {
    Code::ParseUnexpectedToken.with(format!("The SQL is not valid: {:.200}", cause.to_string()))
}

fn unsupported(what: impl std::fmt::Display) -> S3Error {
    Code::UnsupportedSqlOperation.with(format!("{:.200} is not supported.", what.to_string()))
}

impl From<ParserError> for S3Error {
    fn from(error: ParserError) -> Self {
        unparsable(error)
    }
}

fn tokens(text: &str) -> Result<Vec<Token>> {
    let mut tokens = Tokenizer::new(&GenericDialect, text).tokenize().map_err(unparsable)?;
    tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
    let is_operand =
        |token: &Token| matches!(token, Token::Comma | Token::Number(..) | Token::SingleQuotedString(_));
    if tokens.iter().filter(|token| !is_operand(token)).count() > MAX_OPERATORS * 2 {
        return Err(Code::ExpressionTooLong.into());
    }
    // Standard SQL has no MISSING, and S3's has no UNKNOWN.
    for at in 1..tokens.len() {
        let is = |at: usize, name: &str| match &tokens[at] {
            Token::Word(word) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case(name),
            _ => false,
        };
        if is(at, "missing") && (is(at - 1, "is") || is(at - 1, "not")) {
            tokens[at] = Token::make_keyword("UNKNOWN");
        }
    }
    Ok(tokens)
}

fn name_of(ident: &ast::Ident) -> Name {
    Name { text: ident.value.clone(), exact: ident.quote_style.is_some() }
}

/// Reads `S3Object`, its path and its alias.
fn source(parser: &mut Parser<'_>) -> Result<(Vec<Step>, Vec<String>)> {
    let (table, mut steps) = (parser.parse_identifier()?.value, Vec::new());
    if !table.eq_ignore_ascii_case("S3Object") {
        return Err(unsupported("A table other than S3Object"));
    }
    loop {
        if parser.consume_token(&Token::Period) {
            steps.push(if parser.consume_token(&Token::Mul) {
                Step::Each
            } else {
                Step::Member(name_of(&parser.parse_identifier()?))
            });
        } else if parser.consume_token(&Token::LBracket) {
            steps.push(if parser.consume_token(&Token::Mul) {
                Step::Each
            } else {
                Step::Item(parser.parse_literal_uint()? as usize)
            });
            parser.expect_token(&Token::RBracket)?;
        } else {
            break;
        }
    }
    let mut aliases = vec![table];
    let clauses = [Keyword::WHERE, Keyword::LIMIT, Keyword::GROUP, Keyword::ORDER];
    if parser.parse_keyword(Keyword::AS)
        || matches!(parser.peek_token().token, Token::Word(word) if !clauses.contains(&word.keyword))
    {
        aliases.push(parser.parse_identifier()?.value);
    }
    Ok((steps, aliases))
}

impl Query {
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() > MAX_LENGTH {
            return Err(Code::ExpressionTooLong.into());
        }
        let mut parser = Parser::new(&GenericDialect).with_tokens(tokens(text)?);
        parser.expect_keyword(Keyword::SELECT)?;
        if parser.parse_keyword(Keyword::DISTINCT) {
            return Err(unsupported("DISTINCT"));
        }
        let items = parser.parse_comma_separated(Parser::parse_select_item)?;
        parser.expect_keyword(Keyword::FROM)?;
        let (root, aliases) = source(&mut parser)?;
        let filter = parser.parse_keyword(Keyword::WHERE).then(|| parser.parse_expr()).transpose()?;
        let limit = parser.parse_keyword(Keyword::LIMIT).then(|| parser.parse_literal_uint()).transpose()?;
        let _ = parser.consume_token(&Token::SemiColon);
        match parser.next_token().token {
            Token::EOF => {}
            Token::Word(word) if word.keyword != Keyword::NoKeyword => return Err(unsupported(word)),
            other => return Err(unparsable(format_args!("{other} is not expected here"))),
        }
        let mut compiler = Compiler { aliases, ..Compiler::default() };
        let filter = filter.map(|filter| compiler.compile(&filter)).transpose()?;
        (compiler.may_aggregate, compiler.reads_record) = (true, false);
        let projection = match &items[..] {
            [all @ (SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..))]
                if compiler.is_whole_record(&all.to_string()) =>
            {
                Projection::All
            }
            items => Projection::Columns(
                items
                    .iter()
                    .zip(1..)
                    .map(|(item, number)| compiler.column(item, number))
                    .collect::<Result<_>>()?,
            ),
        };
        if compiler.reads_record && !compiler.aggregates.is_empty() {
            return Err(unsupported("A column beside an aggregate"));
        }
        Ok(Self {
            projection,
            root,
            filter,
            aggregates: compiler.aggregates,
            limit: limit.unwrap_or(u64::MAX),
            columns: compiler.columns,
        })
    }
}

#[derive(Default)]
struct Compiler {
    aliases: Vec<String>,
    columns: Vec<Name>,
    aggregates: Vec<Aggregate>,
    may_aggregate: bool,
    /// Whether a column has been met outside an aggregate.
    reads_record: bool,
}

impl Compiler {
    fn is_alias(&self, name: &str) -> bool {
        self.aliases.iter().any(|alias| alias.eq_ignore_ascii_case(name))
    }

    fn is_whole_record(&self, wildcard: &str) -> bool {
        wildcard == "*" || wildcard.strip_suffix(".*").is_some_and(|name| self.is_alias(name))
    }

    fn column(&mut self, item: &SelectItem, number: usize) -> Result<(String, Expression)> {
        let (sql, alias) = match item {
            SelectItem::UnnamedExpr(sql) => (sql, None),
            SelectItem::ExprWithAlias { expr, alias } => (expr, Some(alias.value.clone())),
            other => return Err(unsupported(other)),
        };
        let expression = self.compile(sql)?;
        let own = match &expression {
            Expression::Path(Path { column: Some(column), steps }) if steps.is_empty() => {
                Some(self.columns[*column].text.clone())
            }
            Expression::Path(Path { steps, .. }) if let Some(Step::Member(name)) = steps.last() => {
                Some(name.text.clone())
            }
            _ => None,
        };
        Ok((alias.or(own).unwrap_or_else(|| format!("_{number}")), expression))
    }

    fn all<'s>(&mut self, all: impl IntoIterator<Item = &'s Sql>) -> Result<Vec<Expression>> {
        all.into_iter().map(|sql| self.compile(sql)).collect()
    }

    fn call<'s>(
        &mut self,
        function: Function,
        arguments: impl IntoIterator<Item = &'s Sql>,
    ) -> Result<Expression> {
        Ok(Expression::Call(function, self.all(arguments)?))
    }

    fn compile(&mut self, sql: &Sql) -> Result<Expression> {
        let not = |negated: bool, inner: Expression| {
            if negated { Expression::Call(Function::Not, vec![inner]) } else { inner }
        };
        Ok(match sql {
            Sql::Identifier(_)
            | Sql::CompoundIdentifier(_)
            | Sql::CompoundFieldAccess { .. }
            | Sql::JsonAccess { .. } => self.path(sql)?,
            Sql::Value(value) => Expression::Constant(constant(&value.value)?),
            Sql::TypedString(typed) => {
                Expression::Constant(constant(&typed.value.value)?.cast(type_of(&typed.data_type)?)?)
            }
            Sql::Nested(inner) | Sql::UnaryOp { op: ast::UnaryOperator::Plus, expr: inner } => {
                self.compile(inner)?
            }
            Sql::UnaryOp { op: ast::UnaryOperator::Not, expr } => not(true, self.compile(expr)?),
            Sql::UnaryOp { op: ast::UnaryOperator::Minus, expr } => Expression::Binary(
                Operator::Subtract,
                Box::new([Expression::Constant(Value::Int(0)), self.compile(expr)?]),
            ),
            Sql::BinaryOp { left, op, right } => {
                Expression::Binary(operator(op)?, Box::new([self.compile(left)?, self.compile(right)?]))
            }
            Sql::IsNull(inner) | Sql::IsNotNull(inner) => {
                not(matches!(sql, Sql::IsNotNull(_)), self.call(Function::IsNull, [&**inner])?)
            }
            Sql::IsUnknown(inner) | Sql::IsNotUnknown(inner) => {
                not(matches!(sql, Sql::IsNotUnknown(_)), self.call(Function::IsMissing, [&**inner])?)
            }
            Sql::In { expr, target: ast::InTarget::List(list), negated, .. } => {
                not(*negated, Expression::In(self.compile(expr)?.into(), self.all(list)?))
            }
            Sql::Between { expr, negated, low, high } => {
                not(*negated, self.call(Function::Between, [&**expr, low, high])?)
            }
            Sql::Like { negated, any: false, expr, pattern, escape_char } => not(
                *negated,
                self.call(Function::Like, [&**expr, pattern].into_iter().chain(escape_char.as_deref()))?,
            ),
            Sql::Cast {
                kind: ast::CastKind::Cast | ast::CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => Expression::Cast(type_of(data_type)?, self.compile(expr)?.into()),
            Sql::Extract { field, expr, .. } => {
                self.call(Function::Extract(field.to_string().parse()?), [&**expr])?
            }
            Sql::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                self.call(Function::Substring, [&**expr, from].into_iter().chain(substring_for.as_deref()))?
            }
            Sql::Trim { trim_where, trim_what, expr, trim_characters } => {
                let ends = [ast::TrimWhereField::Trailing, ast::TrimWhereField::Leading]
                    .map(|other| *trim_where != Some(other));
                self.call(
                    Function::Trim(ends),
                    [&**expr].into_iter().chain(trim_what.as_deref()).chain(trim_characters.iter().flatten()),
                )?
            }
            Sql::Case { operand, conditions, else_result, .. } => Expression::Case {
                subject: operand.as_ref().map(|sql| self.compile(sql).map(Box::new)).transpose()?,
                branches: conditions
                    .iter()
                    .map(|when| Ok([self.compile(&when.condition)?, self.compile(&when.result)?]))
                    .collect::<Result<_>>()?,
                otherwise: else_result
                    .as_ref()
                    .map_or(Ok(Expression::Constant(Value::Null)), |sql| self.compile(sql))?
                    .into(),
            },
            Sql::Function(function) => self.function(function)?,
            other => return Err(unsupported(other)),
        })
    }

    fn path(&mut self, sql: &Sql) -> Result<Expression> {
        let mut steps = steps_of(sql)?.into_iter().peekable();
        self.reads_record = true;
        let mut first = steps.next();
        if matches!(&first, Some(Step::Member(name)) if self.is_alias(&name.text) && (steps.peek().is_some() || !name.exact))
        {
            first = steps.next_if(|step| matches!(step, Step::Member(_)));
        }
        let column = first
            .and_then(|step| if let Step::Member(name) = step { Some(name) } else { None })
            .map(|name| {
                self.columns.iter().position(|known| *known == name).unwrap_or_else(|| {
                    self.columns.push(name);
                    self.columns.len() - 1
                })
            });
        Ok(Expression::Path(Path { column, steps: steps.collect() }))
    }

    fn function(&mut self, call: &ast::Function) -> Result<Expression> {
        let list = match &call.args {
            FunctionArguments::List(list)
                if list.duplicate_treatment.is_none()
                    && list.clauses.is_empty()
                    && call.over.is_none()
                    && call.filter.is_none() =>
            {
                list
            }
            _ => return Err(unsupported(call)),
        };
        let (name, one) = (call.name.to_string().to_ascii_uppercase(), Sql::value(ast::Value::Boolean(true)));
        let arguments = list.args.iter().map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(sql)) => Ok(sql),
            FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if name == "COUNT" => Ok(&one),
            other => Err(unsupported(other)),
        });
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        if let Some(kind) = Aggregate::kind(&name) {
            let ([argument], true) = (&arguments[..], std::mem::take(&mut self.may_aggregate)) else {
                return Err(unsupported(format_args!("{call}, here,")));
            };
            if self.aggregates.len() == MAX_AGGREGATES {
                return Err(Code::ExpressionTooLong.with("A query may have 100 aggregates."));
            }
            let reads_record = self.reads_record;
            let of = self.compile(argument)?;
            (self.may_aggregate, self.reads_record) = (true, reads_record);
            self.aggregates.push(Aggregate { kind, of });
            return Ok(Expression::Total(self.aggregates.len() - 1));
        }
        match (name.as_str(), &arguments[..]) {
            ("CHAR_LENGTH" | "CHARACTER_LENGTH", [_]) => self.call(Function::Length, arguments),
            ("LOWER", [_]) => self.call(Function::Lower, arguments),
            ("UPPER", [_]) => self.call(Function::Upper, arguments),
            ("COALESCE", [_, ..]) => self.call(Function::Coalesce, arguments),
            ("NULLIF", [_, _]) => self.call(Function::NullIf, arguments),
            ("TO_STRING", [_, _]) => self.call(Function::FormatTime, arguments),
            ("TO_TIMESTAMP", [text]) => Ok(Expression::Cast(Type::Time, self.compile(text)?.into())),
            ("UTCNOW", []) => Ok(Expression::Constant(Value::Time(jiff::Timestamp::now()))),
            ("DATE_ADD", [part, count, time]) => {
                self.call(Function::DateAdd(part.to_string().parse()?), [*count, time])
            }
            ("DATE_DIFF", [part, from, to]) => {
                self.call(Function::DateDiff(part.to_string().parse()?), [*from, to])
            }
            _ => Err(unsupported(format_args!("The function {name} with {} arguments", arguments.len()))),
        }
    }
}

fn steps_of(sql: &Sql) -> Result<Vec<Step>> {
    let subscript = |index: &Sql| match index {
        Sql::Value(value) if let Ok(Value::Int(at @ 0..)) = constant(&value.value) => {
            Ok(vec![Step::Item(at as usize)])
        }
        Sql::Value(value) if let Ok(Value::Text(name)) = constant(&value.value) => {
            Ok(vec![Step::Member(Name { text: name.into(), exact: true })])
        }
        other => Err(unsupported(format_args!("The subscript {other}"))),
    };
    match sql {
        Sql::Identifier(ident) => Ok(vec![Step::Member(name_of(ident))]),
        Sql::CompoundIdentifier(idents) => Ok(idents.iter().map(name_of).map(Step::Member).collect()),
        Sql::CompoundFieldAccess { root, access_chain } => {
            let rest = access_chain.iter().map(|access| match access {
                ast::AccessExpr::Dot(member) => steps_of(member),
                ast::AccessExpr::Subscript(ast::Subscript::Index { index }) => subscript(index),
                other => Err(unsupported(other)),
            });
            Ok([steps_of(root)].into_iter().chain(rest).collect::<Result<Vec<_>>>()?.concat())
        }
        other => Err(unsupported(other)),
    }
}

fn constant(value: &ast::Value) -> Result<Value<'static>> {
    match value {
        ast::Value::Number(digits, _) => Value::Text(digits.into())
            .number()
            .ok_or_else(|| unparsable(format_args!("{digits} is not a number"))),
        ast::Value::SingleQuotedString(text) => Ok(Value::Text(text.clone().into())),
        ast::Value::Boolean(value) => Ok(Value::Bool(*value)),
        ast::Value::Null => Ok(Value::Null),
        other => Err(unsupported(other)),
    }
}

fn type_of(named: &DataType) -> Result<Type> {
    Ok(match named.to_string().to_ascii_uppercase().split(['(', ' ']).next().unwrap_or("") {
        "BOOL" | "BOOLEAN" => Type::Bool,
        "INT" | "INTEGER" | "BIGINT" | "SMALLINT" => Type::Int,
        "FLOAT" | "DOUBLE" | "REAL" | "DECIMAL" | "NUMERIC" => Type::Float,
        "STRING" | "VARCHAR" | "CHAR" | "TEXT" => Type::Text,
        "TIMESTAMP" => Type::Time,
        _ => return Err(unsupported(format_args!("The type {named}"))),
    })
}

fn operator(written: &Binary) -> Result<Operator> {
    use std::cmp::Ordering;
    Ok(match written {
        Binary::Plus => Operator::Add,
        Binary::Minus => Operator::Subtract,
        Binary::Multiply => Operator::Multiply,
        Binary::Divide => Operator::Divide,
        Binary::Modulo => Operator::Remainder,
        Binary::StringConcat => Operator::Join,
        Binary::And => Operator::Logic(false),
        Binary::Or => Operator::Logic(true),
        Binary::Eq => Operator::Compare(Ordering::is_eq),
        Binary::NotEq => Operator::Compare(Ordering::is_ne),
        Binary::Lt => Operator::Compare(Ordering::is_lt),
        Binary::LtEq => Operator::Compare(Ordering::is_le),
        Binary::Gt => Operator::Compare(Ordering::is_gt),
        Binary::GtEq => Operator::Compare(Ordering::is_ge),
        other => return Err(unsupported(format_args!("The operator {other}"))),
    })
}
