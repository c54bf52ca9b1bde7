//! The operations on user properties, and the types they may have.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::session::excerpt;

const MAX_OPERATIONS: usize = 250;
const MAX_PROPS: usize = 500;
const MAX_CHARACTERS: usize = 255;
const MAX_ITEMS: usize = 30;
const MAX_NUMBER: u64 = 1 << 53;
/// Every other name that begins with `$` belongs to the system.
const WRITABLE: &str = "$name $email $phone $cart_amount $viewed_products $cart_items \
    $last_order_status $last_payment $revenue $profit $group $discount $orders_count \
    $ordered_items $ordered_categories $viewed_categories";

pub type Props = Map<String, Value>;

#[derive(Deserialize)]
pub struct Operation {
    op: Verb,
    key: String,
    #[serde(default)]
    value: Value,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Verb {
    UpdateOrCreate,
    SetOnce,
    Add,
    Delete,
    Append,
    Union,
    Exclude,
}

/// Takes a list of operations, alone or under `operations`, or an object of values to set.
pub fn parse(json: &str) -> Result<Vec<Operation>, String> {
    let list =
        |value| serde_json::from_value::<Vec<Operation>>(value).map_err(|error| error.to_string());
    let operations = match serde_json::from_str(json)
        .map_err(|error| format!("the body is not valid JSON: {error}"))?
    {
        Value::Object(mut fields) => match fields.remove("operations") {
            Some(operations) => list(operations)?,
            None => fields
                .into_iter()
                .map(|(key, value)| Operation { op: Verb::UpdateOrCreate, key, value })
                .collect(),
        },
        operations => list(operations)?,
    };
    if operations.len() > MAX_OPERATIONS {
        return Err(format!("give at most {MAX_OPERATIONS} operations"));
    }
    Ok(operations)
}

/// Returns the names whose values changed.
pub fn apply(props: &mut Props, operations: &[Operation]) -> Result<Vec<String>, String> {
    let before = props.clone();
    for operation in operations {
        operation
            .apply(props)
            .map_err(|problem| format!("`{}`: {problem}", excerpt(&operation.key)))?;
    }
    if props.len() > MAX_PROPS {
        return Err(format!("a user may have at most {MAX_PROPS} properties"));
    }
    let removed = before.keys().filter(|key| !props.contains_key(*key));
    Ok(props
        .keys()
        .filter(|key| before.get(*key) != props.get(*key))
        .chain(removed)
        .cloned()
        .collect())
}

impl Operation {
    fn apply(&self, props: &mut Props) -> Result<(), String> {
        let key = &self.key;
        if !(1..=MAX_CHARACTERS).contains(&key.chars().count()) {
            return Err(format!("a name must have 1 to {MAX_CHARACTERS} characters"));
        }
        if key.starts_with('$') && !WRITABLE.split(' ').any(|name| name == key) {
            return Err(
                "names that begin with `$` are the system's, and this one cannot be written".into(),
            );
        }
        let value = match (self.op, props.get(key)) {
            (Verb::Delete, _) => {
                props.remove(key);
                return Ok(());
            }
            (Verb::SetOnce, Some(_)) => return checked(self.value.clone()).map(drop),
            (Verb::Exclude, None) => return Ok(()),
            (Verb::UpdateOrCreate | Verb::SetOnce, _) => self.value.clone(),
            (Verb::Add, current) => {
                let amount =
                    self.value.as_i64().or_else(|| self.value.as_str()?.trim().parse().ok());
                let current = current.map_or(Some(0), Value::as_i64).ok_or("it is not a number")?;
                current.saturating_add(amount.ok_or("`add` needs a whole number")?).into()
            }
            (Verb::Append | Verb::Union | Verb::Exclude, current) => {
                let mut items = current
                    .map_or(Some(Vec::new()), |list| list.as_array().cloned())
                    .ok_or("it is not a list")?;
                match self.op {
                    _ if !self.value.is_string() => return Err("a list holds only strings".into()),
                    Verb::Exclude => items.retain(|item| *item != self.value),
                    Verb::Union if items.contains(&self.value) => {}
                    _ => items.push(self.value.clone()),
                }
                items.into()
            }
        };
        props.insert(key.clone(), checked(value)?);
        Ok(())
    }
}

fn checked(value: Value) -> Result<Value, String> {
    let is_short =
        |value: &Value| value.as_str().is_some_and(|text| text.chars().count() <= MAX_CHARACTERS);
    match &value {
        Value::Bool(_) => Ok(value),
        Value::Number(number)
            if number.as_i64().is_some_and(|n| n.unsigned_abs() <= MAX_NUMBER) =>
        {
            Ok(value)
        }
        Value::Number(_) => Err("a number must be whole, and from -2^53 to 2^53".into()),
        Value::String(text) if is_date(text) => Ok(format!("{text}T00:00:00").into()),
        Value::String(_) if is_short(&value) => Ok(value),
        Value::String(_) => Err(format!("a string may have at most {MAX_CHARACTERS} characters")),
        Value::Array(items) if items.len() <= MAX_ITEMS && items.iter().all(is_short) => Ok(value),
        Value::Array(_) => Err(format!(
            "a list holds at most {MAX_ITEMS} strings of up to {MAX_CHARACTERS} characters"
        )),
        _ => Err("a value must be a number, a string, a date, a boolean or a list".into()),
    }
}

/// Only the form `2024-05-09` counts, although the parser knows others.
fn is_date(text: &str) -> bool {
    text.parse::<jiff::civil::Date>().is_ok_and(|date| date.year() >= 0 && date.to_string() == text)
}
