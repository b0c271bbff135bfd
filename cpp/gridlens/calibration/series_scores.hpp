#pragma once

#include "gridlens/batch/series.hpp"
#include "gridlens/calibration/disturbances.hpp"

namespace gridlens {

/// What each snapshot of a series says of the parameters that they all share.
///
/// It is a Series' observer, so the snapshots are solved across lanes and threads as usual. The
/// readings must have no limits, and none may be exact.
class SeriesScores {
 public:
  /// Figures of some items, in a table with a row for each snapshot.
  template <class Item>
  struct Wanted {
    std::vector<Item> items;
    std::span<std::complex<float>> table;
  };

  struct Tables {
    /// These two have a column for each reading, in its own unit. A missing one has no score.
    std::span<double> estimates;
    std::span<double> reading_scores;
    /// The sizes of the disturbances that come from moving every parameter by one.
    Wanted<Disturbance> derivatives;
    Wanted<Index> terminal_powers;
    Wanted<Index> load_powers;
  };

  /// The model must outlive this. Throws std::invalid_argument if the rest does not fit it.
  SeriesScores(const Model& model, const ParameterSet& shared, Index snapshots, Tables tables);

  /// Fills this snapshot's rows. Threads may fill different ones at once.
  void operator()(Index snapshot, const SolvedSnapshot& solved) const;

 private:
  [[nodiscard]] std::vector<double> reading_scores(const SolvedSnapshot& solved) const;

  const Model* model_;
  ParameterDerivatives derivatives_;
  std::vector<double> ones_;
  Tables tables_;
};

}  // namespace gridlens
