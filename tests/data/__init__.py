def design_rows(model, data, transform=True):
    """Return a model's design at new data, as an array, and its index."""
    rows = model._prediction_rows(data, transform)
    return rows.design.toarray(), rows.labels
