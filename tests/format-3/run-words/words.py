import nichekit


def judge(text: str) -> tuple:
    return text.count("é"), [len(text), text.count("b")], {"upper": text.upper()}


def vary(text: str, seed: int) -> str:
    return text + "ébc"[seed % 3]


@nichekit.hookimpl
def nichekit_tasks() -> dict:
    return {"words": lambda: nichekit.host_task(judge, nichekit.Objects(["é", "b"]), workers=0)}


@nichekit.hookimpl
def nichekit_reproductions() -> dict:
    return {"longer": lambda: nichekit.host_operator(vary)}
