# The example's simulator: a steel cantilever, 5 cm wide, with a load at its tip.
BEGIN {
    inertia = 0.05 * height ^ 3 / 12
    printf "%.17g %.17g\n", load * span ^ 3 / (3 * 210e9 * inertia), load * span * height / (2 * inertia)
}
