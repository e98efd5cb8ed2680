def run_subject_report(runner): pass
def write_citation(*a): pass
