def run_subject_report(runner): pass
def write_citation(*a): pass
def run_group_report(r): pass
def rebuild_reports(*a): pass
