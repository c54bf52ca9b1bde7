-- wrk -t1 -c64 -d10s -s tuning/wrk/publish.lua http://127.0.0.1:6001
wrk.method = "POST"
wrk.path = "/apps/" .. (os.getenv("PARKD_APP_ID") or "app-id") .. "/events"
wrk.headers["Authorization"] = "Bearer " .. (os.getenv("PARKD_APP_SECRET") or "app-secret")
wrk.body = '{"channel":"wrk","event":"message","data":"' .. string.rep("x", 100) .. '"}'
