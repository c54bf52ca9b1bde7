std = "lua51"
files["src/store/redis/lua"] = {
  read_globals = {
    "redis", "struct", "cjson", "KEYS", "ARGV",
    -- script.rs puts these in front of each script.
    "ACCEPTED", "MEMBERS_FULL", "CONFLICT", "RETAINED_FULL", "KEYS_FULL", "ABSENT", "PENDING", "PROVEN",
    "ELDER", "ALONE", "NEVER", "FROM_CLIENT", "MEMBER_REMOVED", "DELETED", "WATCHED_MS", "LEASE",
    "ROUND_TIMEOUT", "KEY_WINDOW", "GRACE", "COUNT_INTERVAL", "MISS_INTERVAL", "EAGER_COUNT", "PAGE_BYTES",
    "MAX_SERIAL",
  },
  max_line_length = 140,
}
files["tuning/wrk"] = { globals = { "wrk" } }
