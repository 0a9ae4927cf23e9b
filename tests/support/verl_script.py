"""What a scripted verl run asks, answers and pays. The tokenizer's words are the numerals of their ids."""

PROMPTS = [[10 + group, *range(20, 31 + group)] for group in range(4)]
RESPONSES = [[40, 41, 42], [43, 44, 45, 46, 47], [48, 49], [50, 51, 52, 53, 54, 55]]
REWARDS = [0.0, 0.5, 1.0, 0.5]  # two responses of each group have no advantage


def text(ids):
    return " ".join(map(str, ids))


def compute_score(solution_str, **_):
    return REWARDS[list(map(text, RESPONSES)).index(solution_str)]
