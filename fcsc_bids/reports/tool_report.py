def write_tool_report(*a): pass
