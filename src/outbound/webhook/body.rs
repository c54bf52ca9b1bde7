//! The JSON of one webhook event.

use crate::broker::{Hook, HookEvent};
use crate::wire::Put;
use crate::wire::json::PutJson;

pub fn encode(HookEvent { channel, hook }: &HookEvent) -> Vec<u8> {
    let mut out = b"{".to_vec();
    out.put_field("name", &hook.kind()).put_field("channel", channel);
    match hook {
        Hook::Occupied | Hook::Vacated | Hook::CacheMiss => {}
        Hook::MemberAdded(id) | Hook::MemberRemoved(id) => {
            out.put_field("user_id", id);
        }
        Hook::SubscriptionCount(count) => {
            out.put_field("subscription_count", count);
        }
        Hook::ClientEvent { content, sender } => {
            out.put_field("event", content.name()).put(r#","data":"#);
            content.put_data_as_string(&mut out);
            out.put_field("socket_id", sender);
            if let Some(id) = &content.extras().user_id {
                out.put_field("user_id", id);
            }
        }
    }
    out.put("}");
    out
}
