std = "lua51"
files["src/store/redis"] = { read_globals = { "redis", "struct", "cjson", "KEYS", "ARGV" }, max_line_length = 140 }
files["tuning/wrk"] = { globals = { "wrk" } }
