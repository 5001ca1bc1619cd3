"""Random Pyro models, checked against exact answers.

`python -m tests.model_fuzzing FIRST LAST` checks the models with those seeds.

    vocabulary, generator, program    write a model and its data as source text
    batched, plain, oracle            find the exact answers, without importing the library
    verdicts                          decide when a number is wrong or a refusal is fair
    comparisons, arviz_comparisons    hold each call of the library against the oracle
    runner                            fits one model, and confirms suspects with a larger run
"""
