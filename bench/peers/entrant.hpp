// The course that every entrant runs. src/entrant.rs and src/figures.rs are the same in Rust.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <iterator>
#include <memory>
#include <sstream>
#include <string>
#include <vector>

using Vector = std::vector<double>;

// What an entrant is told: MODEL SIZE CASE SECONDS, and perhaps --optimise.
struct Heat {
    std::string model;
    size_t size;
    Vector recorded, point, direction;
    double seconds;
    bool optimise;

    Heat(int count, char** arguments) {
        if (count < 5) throw std::invalid_argument("expected MODEL SIZE CASE SECONDS");
        model = arguments[1];
        size = std::stoul(arguments[2]);
        seconds = std::stod(arguments[4]);
        optimise = count > 5;
        std::ifstream file(arguments[3]);
        for (Vector* vector : {&recorded, &point, &direction}) {
            std::string line;
            std::getline(file, line);
            std::istringstream numbers(line);
            vector->assign(std::istream_iterator<double>(numbers), {});
        }
    }
};

inline double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

inline void report(const char* name, const Vector& numbers) {
    std::printf("%s", name);
    for (double number : numbers) std::printf(" %.17g", number);
    std::printf("\n");
    std::fflush(stdout);
}

inline double peak_memory() {
    std::ifstream status("/proc/self/status");
    std::string word;
    while (status >> word && word != "VmHWM:") {}
    double kilobytes = NAN;
    status >> kilobytes;
    return kilobytes * 1024;
}

// The best seconds per call, of at least two samples of at least 0.2 ms.
template <class Call> double best(double seconds, Call call) {
    double begun = now(), least = INFINITY;
    for (int calls = 1, samples = 0; samples < 2 || now() - begun < seconds;) {
        double start = now();
        for (int i = 0; i < calls; ++i) call();
        double sample = now() - start;
        if (sample < 2e-4) {
            calls *= 2;
        } else {
            least = std::min(least, sample / calls);
            ++samples;
        }
    }
    return least;
}

// A Replay records in its constructor. It has primal(x) and gradient(x, result), which return the
// value, and hessian_product(x, v, result). What either needs beyond the gradient's tape is built
// on first use, which is not timed.
template <class Replay> int measure(int count, char** arguments) {
    const Heat heat(count, arguments);
    const Vector &x = heat.point, &v = heat.direction;
    Vector result(x.size());
    std::unique_ptr<Replay> replay;
    double begun = now(), record = INFINITY, first = INFINITY;
    for (int round = 0; round == 0 || (round < 3 && now() - begun <= 4 * heat.seconds); ++round) {
        replay.reset();
        double start = now();
        replay = std::make_unique<Replay>(heat);
        record = std::min(record, now() - start);
        replay->gradient(x, result);
        first = std::min(first, now() - start);
        if (round == 0) report("memory", {peak_memory()});
    }
    report("record", {record});
    report("first", {first});

    report("value.result", {replay->gradient(x, result)});
    report("gradient.result", result);
    report("gradient", {best(heat.seconds, [&] { replay->gradient(x, result); })});
    report("primal.result", {replay->primal(x)});
    report("primal", {best(heat.seconds, [&] { replay->primal(x); })});
    replay->hessian_product(x, v, result);
    report("hvp.result", result);
    report("hvp", {best(heat.seconds, [&] { replay->hessian_product(x, v, result); })});
    // Freeing a graph of millions of nodes takes seconds that nobody measures.
    std::_Exit(0);
}
