"""Operations on any model: simulation, moments and laws."""
