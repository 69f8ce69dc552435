"""The termination test, and the measurements on which it rests. The paper has no such test.

`criteria` compares a certificate with the tolerances. `second_order_check` estimates the remaining decrease
of f for that certificate by sampling the Lagrangian, with the help of these modules:

    active_set              the strongly active constraints and their null space
    reduced_lagrangian      values and gradients of the Lagrangian on that null space
    reduced_quadratic       the quadratic model of the reduced Lagrangian
    curvature_sampling      how that model is measured, using `axis_parabolas` and `lanczos`
    trial_steps             the steps that confirm the model or find a lower point
    active_set_restoration  feasibility restoration near the candidate

`plateaus` handles functions that are locally constant, where derivatives say nothing about optimality.
"""
