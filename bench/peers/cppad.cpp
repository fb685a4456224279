// CppAD as an entrant, with its allocator holding memory and its checks off.
#include <cppad/cppad.hpp>

using Active = CppAD::AD<double>;

inline Active larger(const Active& a, const Active& b) { return CppAD::CondExpGt(a, b, a, b); }
inline Active smaller(const Active& a, const Active& b) { return CppAD::CondExpLt(a, b, a, b); }

template <class Yes, class No> auto if_less(const Active& a, double b, Yes yes, No no) { return a < b ? yes() : no(); }

#include "entrant.hpp"
#include "models.hpp"

class Replay {
    CppAD::ADFun<double> function;
    const Vector weight{1.0}, second_order_weight{0.0, 1.0};

public:
    explicit Replay(const Heat& heat) {
        std::vector<Active> x(heat.recorded.begin(), heat.recorded.end());
        CppAD::Independent(x);
        function.Dependent(x, std::vector<Active>{models::value(heat.model, x, heat.size)});
        function.check_for_nan(false);
        if (heat.optimise) function.optimize("no_conditional_skip no_compare_op no_print_for_op");
    }

    double primal(const Vector& x) { return function.Forward(0, x)[0]; }

    double gradient(const Vector& x, Vector& result) {
        double value = primal(x);
        result = function.Reverse(1, weight);
        return value;
    }

    void hessian_product(const Vector& x, const Vector& v, Vector& result) {
        primal(x);
        function.Forward(1, v);
        const Vector partials = function.Reverse(2, second_order_weight);
        for (size_t i = 0; i < x.size(); ++i) result[i] = partials[2 * i];
    }
};

int main(int count, char** arguments) {
    CppAD::thread_alloc::hold_memory(true);
    return measure<Replay>(count, arguments);
}
