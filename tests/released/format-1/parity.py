def reward(response, answer):
    return sum(response.encode()) % 2
