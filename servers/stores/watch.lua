-- Returns the summary of each of KEYS. It follows summary.lua.
local summaries = {}
for place, key in ipairs(KEYS) do
  summaries[place] = summary(key)
end
return summaries
