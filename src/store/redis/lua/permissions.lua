-- Each argument is a command with its arguments, split by line ends. Returns those that the user may not run.

local denied = {}
for _, text in ipairs(ARGV) do
  local words = {}
  for word in string.gmatch(text, '[^\n]+') do words[#words + 1] = word end
  if not redis.acl_check_cmd(unpack(words)) then denied[#denied + 1] = text end
end
return denied
